"""Files of tensors, and sums of them. The public names are those that `tuckerlab` exports."""
