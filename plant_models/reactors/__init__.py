"""The built-in reactors: a module each, written as a user would write their own."""
