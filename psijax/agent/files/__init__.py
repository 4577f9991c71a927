"""An agent in a model file, of this format version or an earlier one."""
