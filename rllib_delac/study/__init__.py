"""Many runs on Ray Tune, and the report on them."""
