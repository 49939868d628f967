"""Is the model good enough? Bound its largest mean error in any sizeable subgroup."""
