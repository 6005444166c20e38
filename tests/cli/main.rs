//! The `tilio` binary, from bag to files.
#![cfg(feature = "cli")]

mod cloud;
mod commands;
mod report;
mod rigs;
mod run;
mod simulator;
mod sites;
mod survey;
mod workspace;

use tilio_sim as sim;
use tilio_sim::bag_writer;
use tilio_sim::sim_bag;
