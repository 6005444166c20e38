//! The `tilio` binary, from bag to files.
#![cfg(feature = "cli")]

#[path = "../support/bag_writer/mod.rs"]
mod bag_writer;
#[path = "../support/sim/mod.rs"]
mod sim;
#[path = "../support/sim_bag.rs"]
mod sim_bag;

mod commands;
mod report;
mod run;
mod simulator;
mod sites;
mod survey;
mod workspace;
