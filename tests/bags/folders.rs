//! Folders of scans, as data sets and other programs write them.

use std::fs;

use tilio::WarningCode::{BadStamp, BagDamaged, NoPointTime};
use tilio::bag::extract;

use crate::fixture::*;

/// Each ray's time, x, y, z and intensity.
fn rows() -> Vec<[f32; 5]> {
    let row = |Ray { position: [x, y, z], time, intensity, .. }| [time as f32, x, y, z, intensity as f32];
    sweep().into_iter().map(row).collect()
}

fn text_rows() -> Vec<u8> {
    rows().iter().flat_map(|row| (row.map(|x| x.to_string()).join(" ") + "\r\n").into_bytes()).collect()
}

fn pcd(data: &str) -> Vec<u8> {
    let header = format!(
        "# .PCD v0.7\r\nVERSION 0.7\r\nFIELDS time x y z intensity\r\nSIZE 4 4 4 4 4\r\nTYPE F F F F F\r\n\
         COUNT 1 1 1 1 1\r\nWIDTH 400\r\nHEIGHT 1\r\nPOINTS 400\r\nDATA {data}\r\n"
    );
    let by_field = Vec::from_iter(
        (0..5).flat_map(|field| rows().into_iter().flat_map(move |row| row[field].to_le_bytes())),
    );
    let packed = lzf::compress(&by_field).unwrap();
    let body = match data {
        "ascii" => text_rows(),
        "binary" => rows().as_flattened().iter().flat_map(|x| x.to_le_bytes()).collect(),
        _ => [&(packed.len() as u32).to_le_bytes()[..], &(by_field.len() as u32).to_le_bytes(), &packed]
            .concat(),
    };
    [header.into_bytes(), body].concat()
}

fn ply(format: &str) -> Vec<u8> {
    let properties =
        ["scalar_Time", "x", "y", "z", "intensity"].map(|name| format!("property double {name}\n")).concat();
    let faces = "element face 0\nproperty list uchar int vertex_indices\n";
    let header = format!(
        "ply\nformat {format} 1.0\ncomment a turn\nelement vertex 400\n{properties}{faces}end_header\n"
    );
    let binary =
        |bytes: fn(f64) -> [u8; 8]| rows().as_flattened().iter().flat_map(|&x| bytes(x.into())).collect();
    let body = match format {
        "ascii" => text_rows(),
        "binary_big_endian" => binary(f64::to_be_bytes),
        _ => binary(f64::to_le_bytes),
    };
    [header.into_bytes(), body].concat()
}

fn kitti_bin() -> Vec<u8> {
    rows().iter().flat_map(|row| row[1..].iter().flat_map(|x| x.to_le_bytes())).collect()
}

fn stamped(extension: &str, bytes: &[u8]) -> Vec<(String, Vec<u8>)> {
    (0..3).map(|number| (format!("{}.{extension}", start(number)), bytes.to_vec())).collect()
}

fn seconds(bag: &Bag) -> Vec<f64> {
    bag.scans().iter().map(|scan| (scan.stamp().seconds() * 1e3).round() / 1e3).collect()
}

#[test]
fn every_form_of_pcd_and_ply_gives_the_same_scans() {
    let pcds = ["ascii", "binary", "binary_compressed"].map(|data| ("pcd", data, pcd(data)));
    let plys =
        ["ascii", "binary_little_endian", "binary_big_endian"].map(|format| ("PLY", format, ply(format)));
    for (extension, case, bytes) in pcds.into_iter().chain(plys) {
        let strays = [("Thumbs.db".to_owned(), vec![0; 64]), ("map.pcd".to_owned(), pcd("binary"))];
        let bag = Bag::from_files(stamped(extension, &bytes).into_iter().chain(strays));
        assert_eq!((bag.scans().len(), bag.warnings()), (3, vec![]), "{case}");
        assert_holds(&bag.scans()[2], &sweep(), start(2), 1e-6, case);
    }
}

#[test]
fn numbered_files_take_their_times_from_a_file_or_from_the_rate_even_with_gaps() {
    let files = || [8, 9, 10, 12].map(|number| (format!("scan{number}.pcd"), pcd("binary")));
    let with_times =
        |text: String| Bag::from_files(files().into_iter().chain([("times.txt".into(), text.into_bytes())]));
    assert_eq!(
        seconds(&with_times("time\r\n1.5\r\n1,6\r\n1.7e0\r\n1.9\r\n\r\n".into())),
        [1.5, 1.6, 1.7, 1.9]
    );
    assert_eq!(
        seconds(&with_times((0..20).map(|index| format!("{index} {index}.5\n")).collect())),
        [8.5, 9.5, 10.5, 12.5]
    );
    assert!(with_times("1\n2\n".into()).refusal().contains("2 times for 4 files"));

    let untimed = Bag::from_files(files()).with("scan_rate: 5");
    assert_eq!((seconds(&untimed), untimed.warnings()), (vec![0.0, 0.2, 0.4, 0.8], vec![BadStamp]));
}

#[test]
fn an_imu_table_is_read_by_its_columns_names() {
    for table in [
        "1700000000.25,1,2,3,0.5,0.25,9.75",
        "#timestamp [ns],w_RS_S_x [rad s^-1],w_RS_S_y,w_RS_S_z,a_RS_S_x [m s^-2],a_RS_S_y,a_RS_S_z\n1700000000250000000,1,2,3,0.5,0.25,9.75",
        "time;ax;ay;az;gx;gy;gz\n1700000000,25;0,5;0,25;9,75;1;2;3",
        ",stamp,accel.x,accel.y,accel.z,temperature,gyro.x,gyro.y,gyro.z\n0,1700000000250,0.5,0.25,9.75,31,1,2,3",
    ] {
        let bag = Bag::from_files(
            stamped("pcd", &pcd("binary")).into_iter().chain([("imu.csv".into(), table.into())]),
        );
        let expected = tilio::ImuSample::new(
            tilio::Timestamp::from_nanos(EPOCH + 250_000_000),
            [0.5, 0.25, 9.75],
            [1.0, 2.0, 3.0],
        );
        assert_eq!(bag.samples(), [expected], "{table}");
    }
    let unnamed = ("imu.csv".into(), "t,a,b,c,d,e,f\n1,2,3,4,5,6,7".into());
    assert!(
        Bag::from_files(stamped("pcd", &pcd("binary")).into_iter().chain([unnamed]))
            .refusal()
            .contains("not understood")
    );
}

#[test]
fn a_kitti_raw_drive_has_its_imu_and_the_days_calibration() {
    let mut bag = Bag::from_files([(
        "calib_imu_to_velo.txt",
        b"calib_time: today\nR: 0 1 0 -1 0 0 0 0 1\nT: 1 2 3\n".to_vec(),
    )]);
    bag.paths[0].push("drive_0001_sync");
    let values = Vec::from_iter((0..30).map(|index| (f64::from(index) / 8.0).to_string())).join(" ");
    for (sensor, extension, bytes) in
        [("velodyne_points", "bin", kitti_bin()), ("oxts", "txt", values.into_bytes())]
    {
        let folder = bag.paths[0].join(sensor);
        fs::create_dir_all(folder.join("data")).unwrap();
        (0..3).for_each(|number| {
            fs::write(folder.join(format!("data/{number:010}.{extension}")), &bytes).unwrap()
        });
        let times = String::from_iter((0..3).map(|tenth| format!("2011-09-26 13:04:32.{tenth}00000000\n")));
        fs::write(folder.join("timestamps.txt"), times).unwrap();
    }
    assert_eq!(seconds(&bag), [1_317_042_272.0, 1_317_042_272.1, 1_317_042_272.2]);
    assert_eq!((bag.samples()[2].accel, bag.samples()[2].gyro), ([1.375, 1.5, 1.625], [2.125, 2.25, 2.375]));
    approx::assert_abs_diff_eq!(
        bag.open().findings().lidar_in_imu.translation[..],
        [2.0, -1.0, -3.0][..],
        epsilon = 1e-9
    );
    assert!(bag.warnings().contains(&NoPointTime));
}

#[test]
fn a_cut_off_file_costs_only_itself_and_a_folder_of_foreign_ones_is_refused() {
    for (extension, bytes) in [
        ("pcd", pcd("ascii")),
        ("pcd", pcd("binary_compressed")),
        ("ply", ply("binary_little_endian")),
        ("bin", kitti_bin()),
    ] {
        let mut files = stamped(extension, &bytes);
        files[1].1.truncate(bytes.len() / 2 + 1);
        let bag = Bag::from_files(files);
        assert!(bag.scans().len() == 2 && bag.warnings().contains(&BagDamaged), "{extension}");
        let refusal = Bag::from_files(stamped(extension, b"<html>not found</html>")).refusal();
        assert!(refusal.contains(&format!("a .{extension} file")), "{refusal}");
    }
}

#[test]
fn what_is_extracted_reads_back_the_same() {
    let (bag, out) = (Bag::new(&drive(5)), Bag::from_files([] as [(&str, _); 0]));
    let extracted = extract(&bag.open(), &out.paths[0]).unwrap();
    assert_eq!((extracted.scans, extracted.imu_samples), (5, 51));
    assert_eq!(out.contents(), bag.contents());
    assert_eq!(out.open().findings().lidar_in_imu, bag.open().findings().lidar_in_imu);
    assert!(extract(&bag.open(), &out.paths[0]).unwrap_err().to_string().contains("not empty"));
}

#[test]
fn a_table_of_times_is_read_by_its_header_and_then_by_what_its_columns_hold() {
    let table =
        |header: &str, row: fn(i64) -> String| header.to_owned() + &String::from_iter((0..3).map(row));
    for text in [
        table("", |n| format!("{n},{}\n", EPOCH + n * 100_000_000)),
        table("seq,stamp\n", |n| format!("{},{}\n", 7 + n, EPOCH / 1000 + n * 100_000)),
        table("frame;time [ms]\n", |n| format!("{n};{}\n", EPOCH / 1_000_000 + n * 100)),
        table("%time,field.header.seq,field.header.stamp\n", |n| {
            format!("{},{n},{}\n", EPOCH + 77_000_000 + n * 100_000_000, EPOCH + n * 100_000_000)
        }),
    ] {
        let files = (0..3).map(|number| (format!("{number}.pcd"), pcd("binary")));
        let bag = Bag::from_files(files.chain([("times.csv".into(), text.clone().into_bytes())]));
        assert_eq!(seconds(&bag), [1_700_000_000.0, 1_700_000_000.1, 1_700_000_000.2], "{text}");
    }
}

#[test]
fn names_that_are_stamps_sort_as_numbers() {
    let names = ["1700000000.1", "1700000000.05", "1700000000.15", "1700000000"];
    let bag = Bag::from_files(names.map(|name| (format!("{name}.pcd"), pcd("binary"))));
    assert_eq!(seconds(&bag), [1_700_000_000.0, 1_700_000_000.05, 1_700_000_000.1, 1_700_000_000.15]);
}

#[test]
fn a_list_in_a_ply_vertex_is_passed_over() {
    let properties = "property float time\nproperty list uchar int pad\nproperty float x\nproperty float y\nproperty float z\n";
    let header =
        format!("ply\nformat binary_little_endian 1.0\nelement vertex 400\n{properties}end_header\n");
    let vertex = |(index, [time, x, y, z, _]): (usize, [f32; 5])| {
        let list = [vec![(index % 3) as u8], vec![0; 4 * (index % 3)]].concat();
        [&time.to_le_bytes()[..], &list, [x, y, z].map(f32::to_le_bytes).as_flattened()].concat()
    };
    let bytes = Vec::from_iter(header.bytes().chain(rows().into_iter().enumerate().flat_map(vertex)));
    assert_holds(&Bag::from_files(stamped("ply", &bytes)).scans()[2], &sweep(), start(2), 1e-6, "list");
}

#[test]
fn a_file_that_would_unpack_to_a_gigabyte_is_refused_unread() {
    let header = "FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nWIDTH 90000000\nHEIGHT 1\nPOINTS 90000000\nDATA binary_compressed\n";
    let bytes = [header.as_bytes(), &4_u32.to_le_bytes(), &1_080_000_000_u32.to_le_bytes(), &[0; 4]].concat();
    let refusal = Bag::from_files(stamped("pcd", &bytes)).refusal();
    assert!(refusal.contains("4194304"), "{refusal}");
}
