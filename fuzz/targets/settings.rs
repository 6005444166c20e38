//! YAML settings.
#![no_main]

use tilio::settings::Settings;
use tilio_fuzz::files;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    _ = Settings::load(Some(&files(input, &["rig.yaml"]).path().join("rig.yaml")), &[]);
});
