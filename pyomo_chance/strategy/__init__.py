"""The one pipeline of a solve, and all that involves more than one method: choosing, chaining, refusing."""
