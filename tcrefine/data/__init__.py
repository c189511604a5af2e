"""A folder of labelled data: what it holds, how it is split, the plan, and its views."""
