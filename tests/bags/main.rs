//! Bags as drivers and recorders write them, and what must come out.
#![cfg(feature = "bag")]

mod containers;
mod damage;
mod fixture;
mod folders;
mod frames;
mod imus;
#[cfg(feature = "cli")]
mod info;
mod layouts;
mod mutations;
mod packets;
mod refusals;
mod stamps;
mod topics;
mod untimed;

use tilio_sim::bag_writer;
