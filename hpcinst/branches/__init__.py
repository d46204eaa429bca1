"""Following instantons over a range of targets."""
