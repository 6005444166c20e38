//! The binary on random rigs.

use tilio_sim::attempt::Attempt;
use tilio_sim::rig::Rig;

use crate::workspace::Workspace;

#[test]
#[ignore = "takes some minutes"]
fn nearly_all_random_rigs_are_held_and_none_is_lost_in_silence() {
    let (space, binary) = (Workspace::empty(), env!("CARGO_BIN_EXE_tilio").as_ref());
    let attempt = |seed| {
        let rig = Rig::random(seed);
        rig.write_bag(&space.path("rig.bag"));
        (seed, Attempt::of(binary, &rig, &space.path("rig.bag")).unwrap())
    };
    let lost = Vec::from_iter((1..=24).map(attempt).filter(|(_, attempt)| !attempt.is_held));
    assert!(lost.len() <= 3 && !lost.iter().any(|(_, attempt)| attempt.is_lost_in_silence()), "{lost:?}");
}
