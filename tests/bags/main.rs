//! Bags as drivers and recorders write them, and what must come out.
#![cfg(feature = "bag")]

#[path = "../support/bag_writer/mod.rs"]
mod bag_writer;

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
