//! `report.html`, with topic names and paths that look like markup.

use std::process::Command;

use serde_json::Value;

use crate::sim::{START, Scene};
use crate::sim_bag::{self, IMU_TOPIC, LIDAR_TOPIC};
use crate::workspace::{SECONDS, Workspace, walk};

const ODD_TOPIC: &str = "/a</script><script>document.title='ran'</script><!--<img src=x>\"&amp;";
const ODD_BAG: &str = "<i>&lt;.bag";

/// A run with a hole in the IMU.
fn odd_run() -> Workspace {
    let (space, mut messages) = (Workspace::with_walk(), sim_bag::messages(&walk(), SECONDS));
    let hole = START.plus(1.2).nanos()..START.plus(1.7).nanos();
    messages.retain(|message| message.topic != IMU_TOPIC || !hole.contains(&message.stamp));
    messages
        .iter_mut()
        .filter(|message| message.topic == LIDAR_TOPIC)
        .for_each(|scan| scan.topic = ODD_TOPIC.into());
    space.write_bag(ODD_BAG, &messages);
    space.succeed(&format!("run {ODD_BAG} -o out --no-occupancy --reference truth.tum"));
    space
}

#[test]
fn the_page_is_self_contained_and_users_text_is_not_markup() {
    let space = odd_run();
    let page = space.read("out/report.html");
    assert_eq!(page.matches("<script").count(), 3);
    assert!(["<img", "<i>", "<!--", "http:", "https:"].iter().all(|text| !page.contains(text)));
    let config = tilio::settings::Settings::from_yaml(&space.read("out/config.yaml")).unwrap();
    assert_eq!(config.lidar_topic.as_deref(), Some(ODD_TOPIC));
}

/// What `report_probe.js` sees of `out/report.html`.
fn seen_in_a_browser(space: &Workspace) -> Value {
    let probe = format!("<body><script>{}</script>", include_str!("report_probe.js"));
    space.write("probed.html", &space.read("out/report.html").replacen("<body>", &probe, 1));
    let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                 --disable-component-update --disable-sync --window-size=1200,900 --dump-dom";
    let is_root = Command::new("id").arg("-u").output().is_ok_and(|id| id.stdout == b"0\n");
    let output = Command::new("chromium")
        .args(flags.split(' ').chain(is_root.then_some("--no-sandbox")))
        .arg(format!("--user-data-dir={}", space.path("profile").display()))
        .arg(space.path("probed.html"))
        .output()
        .expect("chromium starts");
    let dom = String::from_utf8_lossy(&output.stdout);
    let findings = dom.split_once("<xmp>").and_then(|(_, rest)| rest.split_once("</xmp>"));
    let findings =
        findings.unwrap_or_else(|| panic!("no findings: {}", String::from_utf8_lossy(&output.stderr)));
    serde_json::from_str(findings.0).unwrap()
}

#[test]
#[ignore = "needs `chromium` on the PATH"]
fn a_browser_draws_turns_and_zooms_the_page() {
    let seen = seen_in_a_browser(&odd_run());
    assert_eq!(seen["errors"], serde_json::json!([]));
    assert_eq!(seen["title"], format!("{ODD_BAG} · tilio"));
    for expected in [ODD_TOPIC, "imu_gap", "20 of 20", "ATE over 20 poses", " m apart: ", "nine times in ten"]
    {
        assert!(seen["text"].as_str().unwrap().contains(expected), "{expected}: {seen:#}");
    }
    let text = seen["text"].as_str().unwrap();
    let bag_clock = (START.nanos() / 10_000_000_000).to_string();
    assert!(text.contains("at 1.") && !text.contains(&bag_clock), "times count from the start: {text}");
    assert_eq!((text.matches("imu_gap").count(), &seen["ceiling"]), (1, &Value::from(1)), "{text}");
    let pixels = |name: &str| seen["pixels"][name].as_u64().unwrap();
    assert!(pixels("map") > 10_000 && pixels("path") > 30 && pixels("lidar_only") > 500, "{seen:#}");
    assert!(
        ["turned", "zoomed", "by_time", "cut"].into_iter().all(|change| pixels(change) > 5000),
        "{seen:#}"
    );
    assert!(pixels("in_section") < pixels("map") / 4 && pixels("section_moved") > 200, "{seen:#}");
    assert_eq!((pixels("after_reset"), &seen["charts_with_curves"]), (0, &Value::from(8)));
}

#[test]
#[ignore = "needs `chromium` on the PATH"]
fn a_hall_is_shown_without_its_ceiling() {
    let (space, mut sim) = (Workspace::empty(), walk());
    sim.scene = Scene::hall(1);
    sim.lidar.elevation = (-60.0, 60.0);
    space.write_bag("hall.bag", &sim_bag::messages(&sim, SECONDS));
    space.succeed("run hall.bag -o out --no-occupancy");
    let cut = seen_in_a_browser(&space)["ceiling"].as_f64().unwrap();
    assert!((0.5..0.95).contains(&cut), "{cut}");
}
