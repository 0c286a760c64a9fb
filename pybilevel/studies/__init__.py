"""The questions that users ask, answered with the layers below."""
