//! No cut or altered byte may cause a panic, or put nonsense in a scan.
//!
//! To fuzz for longer, set `PROPTEST_CASES` and `PROPTEST_RNG_SEED`.

use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use tilio::bag::{Recording, inspect};

use crate::bag_writer::{Body, Container, Message, Wire};
use crate::fixture::*;

fn config() -> ProptestConfig {
    let mut config = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    if config.rng_seed == RngSeed::Random {
        (config.rng_seed, config.cases) = (RngSeed::Fixed(1), 1000);
    }
    config
}

/// Few points, so that most bytes are structure. Each set has another kind of cloud.
fn messages(kind: usize) -> Vec<Message> {
    let rays: Vec<Ray> = sweep().into_iter().step_by(if kind == 3 { 7 } else { 50 }).collect();
    let body = |number| match kind {
        0 => Body::Cloud(cloud(OUSTER, 28, &rays, |time| time * 1e9).in_rows(2)),
        1 => Body::Cloud(cloud(HESAI, 26, &rays, |time| start(number) as f64 / 1e9 + time)),
        2 => Body::Livox(rays.iter().map(|ray| ((ray.time * 1e9) as u32, ray.position, 1)).collect()),
        4 => Body::OldCloud(vec![[f32::from_bits(0x4040_4040); 3]; 3000]), // large, but all one byte
        _ => Body::OldCloud(rays.iter().map(|ray| ray.position).collect()),
    };
    merged([drive(0), scans(3, 0, body), samples(2, swaying)])
}

static FILES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let file = |(number, container): (usize, &Container)| container.bytes(&messages(number % 4), 900);
    CONTAINERS.iter().enumerate().map(file).chain([SQLITE.bytes(&messages(4), 0)]).collect()
});

/// Bytes to write over others: mostly the values that lengths and floats go wrong with.
fn patches() -> impl Strategy<Value = Vec<(Index, Vec<u8>)>> {
    let extreme =
        (prop::sample::select(&[0u8, 0x7F, 0x80, 0xFF][..]), 1..9usize).prop_map(|(it, n)| vec![it; n]);
    prop::collection::vec(
        (any::<Index>(), prop_oneof![extreme, prop::collection::vec(any::<u8>(), 1..3)]),
        0..6,
    )
}

fn mutate(bytes: &mut Vec<u8>, patches: &[(Index, Vec<u8>)], cut: Option<Index>) {
    // Padding and free space would soak up most patches.
    let busy: Vec<usize> =
        (0..bytes.len()).filter(|&at| bytes[at..].iter().take(9).any(|&it| it != bytes[at])).collect();
    for (place, patch) in patches {
        bytes[*place.get(&busy)..].iter_mut().zip(patch).for_each(|(old, new)| *old = *new);
    }
    bytes.truncate(cut.map_or(usize::MAX, |cut| cut.index(bytes.len())));
}

fn read_all(bag: &Bag) -> Result<(), TestCaseError> {
    let inspection = inspect(&bag.paths, &bag.settings);
    let Ok(recording) = Recording::open(&bag.paths, &bag.settings) else {
        prop_assert!(inspection.is_err() || inspection.is_ok_and(|it| it.refusal.is_some()));
        return Ok(());
    };
    let mounting = recording.findings().lidar_in_imu;
    prop_assert!(mounting.translation.iter().chain(&mounting.rotation).all(|value| value.is_finite()));
    for scan in recording.scans().flatten() {
        prop_assert!(scan.start() <= scan.end());
        for point in scan.points() {
            prop_assert!(point.position.iter().all(|value| value.abs() < 2000.0));
            prop_assert!(point.time.abs() < 30.0 && point.intensity.is_finite(), "{point:?}");
        }
    }
    Ok(())
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn altered_files_are_read_or_refused(file: Index, patches in patches(), cut in prop::option::weighted(0.3, any::<Index>())) {
        let mut bytes = file.get(&FILES).clone();
        mutate(&mut bytes, &patches, cut);
        read_all(&Bag::from_bytes(&bytes))?;
    }

    #[test]
    fn altered_messages_are_read_or_skipped(
        kind in 0..4usize,
        is_ros1: bool,
        victims in prop::collection::vec((any::<Index>(), patches(), prop::option::weighted(0.2, any::<Index>())), 1..4),
    ) {
        let (container, wire) = if is_ros1 { (ROS1, Wire::Ros1) } else { (Container::BareMcap, Wire::Cdr) };
        let (sound, mut messages) = (messages(kind), messages(kind));
        for (victim, patches, cut) in victims {
            let mut bytes = victim.get(&sound).serialize(wire);
            mutate(&mut bytes, &patches, cut);
            victim.get_mut(&mut messages).body = Body::Raw(victim.get(&sound).kind(), bytes);
        }
        read_all(&Bag::of(container, &messages))?;
    }
}
