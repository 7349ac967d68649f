"""Saving first-stage decisions and policies as JSON files. docs/answers.md describes the format."""
