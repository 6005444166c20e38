use std::path::Path;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::rule::Rule;
use super::*;
use crate::text::read_text;

fn refusal(yaml: &str) -> String {
    Settings::from_yaml(yaml).unwrap_err().to_string()
}

fn load_bytes(bytes: &[u8]) -> Result<Settings, SettingsError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    Settings::load(Some(file.path()), &[])
}

const CLEAN: &str = "# Größe\ntile_size: 2.0\noccupancy:\n  resolution: 0.25\nvoxels:\n  chunk_size: 500\n";

fn clean() -> Settings {
    let mut settings = Settings { tile_size: 2.0, ..Settings::default() };
    settings.occupancy.resolution = 0.25;
    settings.voxels.chunk_size = 500;
    settings
}

#[test]
fn the_shipped_files_say_what_they_claim() {
    let config = Path::new(env!("CARGO_MANIFEST_DIR")).join("config");
    let defaults = read_text(&config.join("default.yaml"), 1 << 20).unwrap();
    assert!(
        defaults == Settings::default().to_yaml(),
        "stale: run `cargo run -- config > config/default.yaml`"
    );
    let small = Settings::load(Some(&config.join("small_map.yaml")), &[]).unwrap();
    assert_eq!((small.tile_size, small.local_map_radius, small.tile_downsample_leaf), (5.0, 30.0, 0.1));
}

#[test]
fn an_empty_file_gives_the_defaults() {
    for yaml in ["", "# nothing\n", "---\n", "{}", "iwlo:\n", "iwlo: {}", "/**:\n  ros__parameters:\n"] {
        assert_eq!(Settings::from_yaml(yaml).unwrap(), Settings::default(), "{yaml:?}");
    }
}

#[test]
fn a_part_of_a_group_keeps_the_other_defaults_of_a_run() {
    let settings = Settings::from_yaml("iwlo: {L_max: 7.5}").unwrap();
    assert_eq!(settings.iwlo, Iwlo { l_max: 7.5, ..Iwlo::lidar() });
}

#[test]
fn every_listed_word_can_be_chosen() {
    let mut settings = Settings::default();
    for mut key in keys::of(&mut settings) {
        let Rule::Choice(words) = key.rule else { continue };
        for &word in words {
            key.assign(word.to_uppercase().into()).unwrap();
            assert_eq!(key.field.value(), word);
        }
    }
}

#[test]
fn encodings_and_line_ends_do_not_matter() {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
    let latin1 = CLEAN.chars().map(|c| c as u8).collect();
    let files = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        marked.into_bytes(),
        CLEAN.replace('\n', "\r").into_bytes(),
        CLEAN.replace(' ', "\u{a0}").into_bytes(),
        latin1,
    ];
    for bytes in files {
        assert_eq!(load_bytes(&bytes).unwrap(), clean());
    }
    assert!(load_bytes(b"lidar_topic: /h\xf6he").unwrap_err().to_string().contains("as UTF-8"));
}

#[test]
fn spellings_and_ros_wrappers_do_not_matter() {
    let flat = "{tile_size: 2, occupancy.resolution: '.25', voxels: {chunk_size: 5.0e2}}";
    for wrapper in ["", "ros__parameters: ", "/**:\n ros__parameters: ", "robot:\n lio:\n  ros__parameters: "]
    {
        assert_eq!(Settings::from_yaml(&format!("{wrapper}{flat}")).unwrap(), clean(), "{wrapper}");
    }
}

#[test]
fn an_unknown_key_is_refused_with_its_line_and_the_nearest() {
    for (yaml, expected) in [
        ("matcher: ndt\ntile_sise: 5", "line 2: there is no setting `tile_sise`. The nearest is `tile_size`"),
        ("\niwlo:\n  l_min: -1", "line 3: there is no setting `iwlo.l_min`. The nearest is `iwlo.L_min`"),
        ("resolution: 1", "`occupancy.resolution`"),
        ("radius: 30", "`local_map_radius`"),
        ("occupancy: {cache_size: 4}", "`outofcore.cache_size`"),
    ] {
        assert!(refusal(yaml).contains(expected), "{}", refusal(yaml));
    }
}

#[test]
fn a_bad_value_is_refused_with_its_line_and_what_would_do() {
    for (yaml, expected) in [
        ("\nlocal_map_radius: -3", "line 2: `local_map_radius` is -3, but must be a number from"),
        ("tile_size: .nan", "`tile_size` is \".nan\""),
        ("tile_size: 0,5", "`tile_size` is \"0,5\""),
        ("tile_size:", "`tile_size` has no value"),
        ("tile_size: {x: 1}", "`tile_size` has an unusable value"),
        ("voxels: {octree_depth: 2.5}", "a whole number from 1 to 16"),
        ("matcher: gicp", "one of icp, ndt, icp_knn"),
        ("lidar_in_imu: {rotation: [0, 0, 90]}", "[x, y, z, w] of length 1, or auto"),
        ("lidar_in_imu: {rotation: [0, 0, 0, 0]}", "of length 1"),
        ("\nmax_range: 2\nmin_range: 3", "line 3: `min_range` is 3, but must be below `max_range`"),
        ("iwlo: {L_max: 1}\niwlo.L_max: 2", "line 2: `iwlo.L_max` is given a second time"),
        ("tile_size: 1\ntile_size: 2", "line 2"),
        ("a:\n ros__parameters: {}\nb:\n ros__parameters: {}", "lines 2 and 4"),
        ("\noccupancy: {resolution: 5}\noutofcore: {tile_size: 1}", "line 3: `outofcore.tile_size` must be"),
        ("tile_size=5", "`key: value`"),
    ] {
        assert!(refusal(yaml).contains(expected), "{}", refusal(yaml));
    }
}

#[test]
fn validation_catches_fields_set_in_code() {
    Settings::default().validate().unwrap();
    let broken = |settings: Settings| settings.validate().unwrap_err().to_string();
    assert!(broken(Settings { tile_size: 0.0, ..clean() }).contains("`tile_size` is 0"));
    assert!(broken(Settings { imu_time_offset: Some(f64::NAN), ..clean() }).contains("imu_time_offset"));
    assert!(broken(Settings { min_range: 9.0, max_range: 8.0, ..clean() }).contains("below `max_range`"));
}

#[test]
fn overrides_come_after_the_file_and_may_mend_it() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "min_range: 900\nimu_time_offset: 0.5").unwrap();
    let overrides =
        [("max_range", "950"), ("imu_time_offset", "auto"), ("lidar_in_imu", "{translation: [1, 2, 3]}")];
    let settings = Settings::load(Some(file.path()), &overrides.map(|(k, v)| (k.into(), v.into()))).unwrap();
    assert_eq!((settings.min_range, settings.max_range, settings.imu_time_offset), (900.0, 950.0, None));
    assert_eq!(
        settings.lidar_in_imu,
        MountingSettings { translation: Some([1.0, 2.0, 3.0]), rotation: None }
    );
}

#[test]
fn oversized_files_are_refused() {
    assert!(load_bytes(&vec![b'#'; 2 << 20]).unwrap_err().to_string().contains("limit of 1 MB"));
    assert!(refusal(&format!("a: {}{}", "[".repeat(100), "]".repeat(100))).contains("nesting"));
    let level = |n: u32| format!("k{n}: &a{n} [{}]\n", vec![format!("*a{}", n - 1); 9].join(", "));
    let laughs = format!("k0: &a0 x\n{}", (1..12).map(level).collect::<String>());
    assert!(refusal(&laughs).contains("limit"), "{}", refusal(&laughs));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn written_settings_read_back_to_the_last_bit(
        translation in prop::array::uniform3(-5.0..5.0f64),
        (angle, exponent) in (-3.0..3.0f64, -30..9),
        topic in "/[\\x01-\\x{a0}\\x{2028}\\x{feff}é😀]{0,12}",
    ) {
        let mut settings = Settings { lidar_topic: Some(topic), ..Settings::default() };
        settings.imu_time_offset = Some(angle * 10f64.powi(exponent));
        settings.lidar_in_imu.translation = Some(translation);
        settings.lidar_in_imu.rotation = Some([-0.0, angle.sin(), 0.0, angle.cos()]);
        let read = load_bytes(settings.to_yaml().as_bytes()).unwrap();
        prop_assert_eq!(format!("{read:?}"), format!("{settings:?}"));
    }

    #[test]
    fn a_cut_or_altered_file_is_refused_or_valid(edits in prop::collection::vec(any::<(usize, u8)>(), 0..4), cut: usize) {
        let mut bytes = Settings::default().to_yaml().into_bytes();
        let length = bytes.len();
        edits.iter().for_each(|&(at, byte)| bytes[at % length] = byte);
        if let Ok(settings) = load_bytes(&bytes[..cut % length]) {
            prop_assert!(settings.validate().is_ok());
        }
    }
}
