"""The ask/tell protocol, and the learners. One with helpers of its own is a package."""
