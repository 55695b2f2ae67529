"""For every step: places' `names`, the `identity` of two spellings, and `joining` other tables to them."""
