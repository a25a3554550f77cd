"""What the selection methods share. The methods themselves are in the folder above."""
