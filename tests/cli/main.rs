//! The `tilio` binary, from bag to files.
#![cfg(feature = "cli")]

#[path = "../support/sim/mod.rs"]
mod sim;

mod simulator;
