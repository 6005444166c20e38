//! The `tilio` command.

fn main() {}
