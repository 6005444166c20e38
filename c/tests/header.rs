//! The header is what the source generates.

use std::path::Path;

#[test]
fn the_header_is_up_to_date() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"));
    let (config, header) =
        (cbindgen::Config::from_root_or_default(folder), folder.join("include/tilio/tilio.h"));
    let bindings =
        cbindgen::Builder::new().with_config(config).with_src(folder.join("src/lib.rs")).generate().unwrap();
    if std::env::var_os("TILIO_WRITE_HEADER").is_some() {
        bindings.write_to_file(&header);
    }
    let mut generated = Vec::new();
    bindings.write(&mut generated);
    assert!(std::fs::read(header).unwrap() == generated, "see the header's first line");
}
