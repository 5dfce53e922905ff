"""Drawing a short line between two agents that both stay, by forward filtering and backward sampling."""

import math

import numpy as np

from abm_models.support.jit import kernel
from polyabm.sampler.moves.lineages.arrays import Forest
from polyabm.sampler.moves.lineages.lines import entry_weight, parent_cell
from polyabm.sampler.moves.lineages.subtrees import draw_option


@kernel(inner=True, inline=True)
def _spread(f: Forest, c: int, end: int) -> int:
    """Pass a cell's weight on to its children's cells, listing new ones in the queue from `end` on."""
    now, cell = f.now[0], f.cells[c]
    first, last = f.acts[cell.state * f.n_actions].children, f.acts[(cell.state + 1) * f.n_actions].children
    for i in range(first, last):
        following = (cell.time + 1) * f.n_states + f.children[i].state
        if f.cells[following].lower == 0:
            step = f.beta[c] * entry_weight(f, cell.time, c, f.children[i].entry)
            weight = np.float32(min(step * f.sites[following].guide, 1e30))
            if weight > 0 and f.beta[following] == 0:
                if end == len(f.queue):
                    now.failed = 1
                    return end
                f.queue[end] = following
                end += 1
            f.beta[following] += weight
    now.work += (last - first) // 2
    return end


@kernel(inner=True, inline=True)
def _weigh_entries(f: Forest, c: int) -> tuple[int, int, float]:
    first, total = f.states[f.cells[c].state].entries, 0.0
    n = f.states[f.cells[c].state + 1].entries - first
    for i in range(n):
        parent = parent_cell(f, c, first + i)
        f.options[i] = f.beta[parent] * entry_weight(f, f.cells[c].time - 1, parent, first + i)
        total += f.options[i]
    return first, n, total


@kernel(inner=True)
def redraw_bridge(f: Forest, rng: np.random.Generator, top: int, bottom: int, length: int) -> None:
    """Replace the forest's `line` between two cells by a new one, noting the chances of both."""
    now, head, end = f.now[0], 0, 1
    f.queue[0], f.beta[top] = top, 1.0
    while head < end and f.cells[f.queue[head]].time < f.cells[bottom].time - 1:
        end = _spread(f, f.queue[head], end)
        head += 1
    old = new = bottom
    for i in range(length):
        first, n, total = _weigh_entries(f, old)
        weight = f.options[f.line[i].entry - first]
        if now.failed or not weight > 0:
            now.failed = 1
            break
        before, old = weight / total, parent_cell(f, old, f.line[i].entry)
        first, n, total = _weigh_entries(f, new)
        option = draw_option(f, rng, n, total)
        now.log_q += math.log(before * total / f.options[option])
        f.line[i].entry, new = first + option, parent_cell(f, new, first + option)
    for i in range(end):
        f.beta[f.queue[i]] = 0.0
