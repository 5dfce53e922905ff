"""TOML as people type and save it, and keys however they are spelt."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from abm_models.reading.cells import BadCell, Numbers
from abm_models.reading.text import decode, fold, read_bytes
from abm_models.support.errors import InputError, suggest
from abm_models.support.files import PathLike

# What word processors and web pages put in place of spaces, quotes and minus signs.
_TYPOGRAPHY = str.maketrans("\xa0\u202f\u2009\u3000“”„‘’−", '    """\'\'-')
_DEEPEST = 24
_HINTS = (
    (r"^[^#=]*=\s*(#|$)", "give it a value"),
    (r"^\s*\w+\[\d+\]\s*=", 'put the name in quotes, as in "beta[0]"'),
    (r'"[^"]*\\', "write a path with / in place of \\"),
    (r"=\s*-?\d+,\d+\s*(#|$)", "write numbers with a decimal point"),
    (r"=\s*-?\.\d", "put a 0 before the decimal point"),
    (r"=\s*(True|TRUE|False|FALSE)\b", "write true and false in small letters"),
    (r"=\s*(?!true|false)[^\W\d]", "put text in quotes"),
    (r"^\s*[\w-]+\s*:", "write = in place of :"),
    (r"^[^=\[]*[,;\t][^=]*$", "this looks like a table, and the model file comes first"),
)


def read_toml(path: PathLike) -> dict[str, Any]:
    """The content of a TOML file in any usual encoding."""
    name, data = read_bytes(path)
    if name.lower().endswith(".py"):
        raise InputError(
            f'{name} is Python, not a model file; write one in TOML with the line model = "{name}:YourClass"'
        )
    if data.startswith((b"PK\x03\x04", b"\x89HDF")):
        raise InputError(f"{name} holds data, not TOML; the model file comes first")
    text, guessed = decode(name, data)
    try:
        content = _parsed(name, text)
    except tomllib.TOMLDecodeError:
        try:
            content = _parsed(name, text := text.translate(_TYPOGRAPHY))
        except tomllib.TOMLDecodeError as error:
            raise InputError(_explain(name, text, str(error))) from None
    if guessed and not str(content).isascii():
        raise InputError(
            f"{name} is not UTF-8, so its accents or other letters may be misread; save it as UTF-8"
        )
    return content


def _parsed(name: str, text: str) -> dict[str, Any]:
    """The content, if it is shallow enough for whatever walks through it later."""
    too_deep = InputError(f"{name} nests its lists or tables more than {_DEEPEST} deep; mend its brackets")
    if re.search(rf"^[\s\[]{{0,9}}(?:[\w-]+ ?\. ?){{{_DEEPEST}}}", text, re.MULTILINE):  # slow to parse
        raise too_deep
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        if isinstance(error, tomllib.TOMLDecodeError):
            raise
        raise InputError(f"{name} holds a number with too many digits; shorten it") from None
    level: list[Any] = [content]
    for _ in range(_DEEPEST):
        inner = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for each in inner for item in each if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return content


def _explain(name: str, text: str, error: str) -> str:
    lines = text.rstrip().split("\n")
    reason, _, where = error.partition(" (at ")
    number = min(int(match[1]), len(lines)) if (match := re.match(r"line (\d+)", where)) else len(lines)
    line = lines[number - 1].strip()
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line[:500])), "mend that line")
    if "overwrite" in reason or "twice" in reason:
        hint = "it is given twice, so keep one"
    return f"{name}, line {number}: {line[:80]!r} is not valid TOML ({reason.lower()}); {hint}"


def match_key(key: str, choices: Iterable[str]) -> str | None:
    """The choice that `key` spells, in any letter case unless that leaves a doubt."""
    names = list(choices)
    alike = [name for name in names if fold(name) == fold(key)]
    return key if key in names else alike[0] if len(alike) == 1 else None


def as_table(table: Any, where: str) -> Mapping[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table of lines such as name = value, not {table!r:.60}")
    return table


def with_keys(table: Any, choices: Iterable[str], where: str) -> dict[str, Any]:
    """A TOML table with each key spelt as in `choices`, or an error that suggests one."""
    names, result = list(choices), {}
    for key, value in as_table(table, where).items():
        name = match_key(key, names)
        if name is None:
            raise InputError(f"{where} has the unknown key {key!r}; {suggest(key, names)}")
        if name in result:
            raise InputError(f"{where} gives {name} twice; keep one")
        result[name] = value
    return result


def number(name: str, value: Any, whole: bool = False) -> Any:
    """A finite number, which may have been typed in quotes."""
    numbers = Numbers([], ",", None)
    try:
        if not isinstance(value, str | int | float) or isinstance(value, bool):
            raise BadCell("which is not a number")
        cell = value.strip() if isinstance(value, str) else value
        return numbers.whole(cell) if whole else numbers.real(cell)
    except BadCell as reason:
        raise InputError(f"{name} is {value!r:.60}, {reason}") from None


def flag(name: str, value: Any) -> bool:
    """True or false, which may have been typed in quotes. Any other text would otherwise count as true."""
    spellings = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
    if fold(value) not in spellings:
        raise InputError(f"{name} is {value!r:.60}, but it must be true or false")
    return spellings[fold(value)]


def as_path(name: str, value: Any, folder: Path) -> Path:
    """A file that the model file names, from the folder of that."""
    if not isinstance(value, str) or re.search(r"[\x00-\x1f]", value):
        raise InputError(
            f"{name} is {value!r:.60}, which is not a path; write it in quotes, with / in place of \\"
        )
    return folder / Path(value.strip().replace("\\", "/")).expanduser()
