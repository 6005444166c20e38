//! `tilio info`.

use std::process::{Command, Output};

use crate::fixture::*;

fn info(bag: &Bag, options: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_tilio")).arg("info").args(&bag.paths).args(options).output().unwrap()
}

#[test]
fn info_shows_topics_and_choices_as_text_and_as_json() {
    let bag = Bag::of(SQLITE, &drive(5));
    let text = String::from_utf8(info(&bag, &[]).stdout).unwrap();
    for fact in ["/points, 5 scans at 10.0 Hz", "`time`, in s", "m/s²", "[0.1, 0.2, 0.3]", "Nothing wrong"] {
        assert!(text.contains(fact), "{text}");
    }
    let output = info(&bag, &["--json", "--set", "imu_topic=none"]);
    let json: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    let imu = &json["topics"][0];
    assert!(imu["name"] == "/imu" && imu["type"] == "sensor_msgs/msg/Imu" && imu["count"] == 51, "{json}");
    assert!(json["chosen"]["imu"].as_str().unwrap().starts_with("none") && json["refusal"].is_null());
}

#[test]
fn info_fails_only_on_what_is_no_bag() {
    assert_eq!(info(&Bag::new(&samples(5, swaying)), &[]).status.code(), Some(0));
    assert_eq!(info(&Bag::from_bytes(b"time,x,y,z"), &[]).status.code(), Some(1));
}
