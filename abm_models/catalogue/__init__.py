"""Ready-made models, written through the public interface alone."""
