use approx::assert_abs_diff_eq;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::read::parse;
use super::*;

fn pose(position: [f64; 3], turn: [f64; 3]) -> Pose {
    Pose::from_isometry(&Isometry3::new(position.into(), turn.into()))
}

/// `count` poses, `step` seconds apart.
fn sampled(count: usize, step: f64, at: impl Fn(f64) -> Pose) -> Trajectory {
    Trajectory::new(
        (0..count).map(|i| i as f64 * step).map(|t| (Timestamp::from_seconds(t), at(t))).collect(),
    )
}

fn helix(t: f64) -> Pose {
    pose([5.0 * t.cos(), 5.0 * t.sin(), 0.3 * t], [0.1, 0.0, t])
}

fn judge(estimate: &Trajectory, reference: &Trajectory) -> Result<Evaluation, EvalError> {
    evaluate(estimate, reference, &EvalOptions::default())
}

#[test]
fn a_wrong_scale_is_not_aligned_away() {
    let line = |speed: f64| sampled(5, 1.0, |t| pose([speed * t, 0.0, 0.0], [0.0; 3]));
    let evaluation = judge(&line(1.1), &line(1.0)).unwrap();
    // The errors are 0.2, 0.1, 0, 0.1 and 0.2.
    let Statistics { rmse, mean, median, std, min, max } = evaluation.ate;
    let expected = [0.02f64.sqrt(), 0.12, 0.1, 0.0056f64.sqrt(), 0.0, 0.2];
    assert_abs_diff_eq!(&[rmse, mean, median, std, min, max][..], &expected[..], epsilon = 1e-9);
    assert_abs_diff_eq!(evaluation.rpe.unwrap().rmse, 0.1, epsilon = 1e-9);
    let over = |delta| {
        evaluate(&line(1.1), &line(1.0), &EvalOptions { delta: Some(delta), ..Default::default() })
            .unwrap()
            .rpe
    };
    assert_abs_diff_eq!(over(2.0).unwrap().rmse, 0.2, epsilon = 1e-9);
    assert_eq!(over(50.0), None);
}

#[test]
fn a_mirror_image_is_not_aligned_away() {
    let mirrored = sampled(100, 0.1, |t| pose([5.0 * t.cos(), 5.0 * t.sin(), -0.3 * t], [0.0; 3]));
    assert!(judge(&mirrored, &sampled(100, 0.1, helix)).unwrap().ate.rmse > 1.0);
}

#[test]
fn the_shorter_trajectory_picks_its_nearest_poses() {
    let (sparse, dense) = (sampled(50, 0.1, helix), sampled(801, 0.005, helix));
    for evaluation in [judge(&sparse, &dense).unwrap(), judge(&dense, &sparse).unwrap()] {
        assert_eq!(evaluation.pairs, 41);
        assert!(evaluation.ate.max < 1e-9);
    }
}

#[test]
fn interpolation_pairs_poses_that_fall_between_the_references_but_spans_no_hole() {
    let stamped = |tenth: i32, shift: f64| f64::from(tenth) / 10.0 + shift;
    let along = |times: Vec<f64>| {
        Trajectory::new(times.into_iter().map(|t| (Timestamp::from_seconds(t), helix(t))).collect())
    };
    let ours = along((0..50).map(|tenth| stamped(tenth, 0.03)).collect());
    let theirs = along((0..=20).chain(30..=50).map(|tenth| stamped(tenth, 0.0)).collect());
    assert!(judge(&ours, &theirs).is_err());
    let evaluation =
        evaluate(&ours, &theirs, &EvalOptions { interpolate: true, ..Default::default() }).unwrap();
    assert_eq!(evaluation.pairs, 40);
    assert!(evaluation.ate.max < 0.01 && evaluation.ate_rotation_deg.max < 0.1, "{evaluation:?}");
}

#[test]
fn trajectories_that_cannot_be_paired_say_why() {
    let ours = sampled(5, 0.1, helix);
    let later = Trajectory::new(
        (0..5).map(|i| (Timestamp::from_seconds(100.0 + f64::from(i)), helix(0.0))).collect(),
    );
    assert!(judge(&ours, &later).unwrap_err().to_string().contains("from 100.000 to 104.000"));
    let kitti = parse(&"1 0 0 0 0 1 0 0 0 0 1 0\n".repeat(4)).unwrap();
    assert!(judge(&ours, &kitti).unwrap_err().to_string().contains("has 5 and the reference 4"));
    assert!(judge(&Trajectory::default(), &Trajectory::default()).is_err());
}

#[test]
fn kitti_rows_are_rows() {
    let read = parse("0 -1 0 1.5 1 0 0 2.5e0 0 0 1 -3\n").unwrap();
    assert_eq!(read.times(), None);
    assert_abs_diff_eq!(
        &read.poses()[0].transform([1.0, 0.0, 0.0])[..],
        &[1.5, 3.5, -3.0][..],
        epsilon = 1e-12
    );
}

const TUM: &str = "1.5 1 2 3 0 0 0.6 0.8\n2.5 4 -5 6 0 0 0 1\n";

#[test]
fn separators_titles_and_column_orders_do_not_matter() {
    for text in [
        TUM.replace(' ', ","),
        TUM.replace(' ', " , "),
        TUM.replace(' ', "\t").replace('\n', " # note\n\n"),
        TUM.replace(' ', ";").replace('.', ",") + ";;;;;;;\n",
        format!("Run 3 of 2024\n# timestamp tx ty tz qx qy qz qw\n{TUM}"),
        "id,vx,time,x,y,z,qx,qy,qz,qw,note\n0,9,1.5,1,2,3,0,0,0.6,0.8,ok\n1,9,2.5,4,-5,6,0,0,0,1,ok".into(),
        "t x y z w x y z\n1.5 1 2 3 0.8 0 0 0.6\n2.5 4 -5 6 1 0 0 0".into(),
        "t px py pz q0 q1 q2 q3\n1.5 1 2 3 0.8 0 0 0.6\n2.5 4 -5 6 1 0 0 0".into(),
        "sec,nsec,x,y,z,rw,rx,ry,rz\n1,500000000,1,2,3,0.8,0,0,0.6\n2,500000000,4,-5,6,1,0,0,0".into(),
        ",t,x,y,z,qx,qy,qz,qw\n0,1.5,1,2,3,0,0,0.6,0.8\n1,2.5,4,-5,6,0,0,0,1".into(),
        ",0,1,2,3,4,5,6,7\n0,1.5,1,2,3,0,0,0.6,0.8\n1,2.5,4,-5,6,0,0,0,1".into(),
        "#timestamp [ns], p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z [], \
         v_RS_R_x [m s^-1]\n1500000000,1,2,3,0.8,0,0,0.6,9\n2500000000,4,-5,6,1,0,0,0,9".into(),
        "2.5 4 -5 6 0 0 0 1\n1.5 1 2 3 0 0 0.6 0.8".into(),
        "#time [s],p_x [m],p_y,p_z,q_w,q_x,q_y,q_z\n1.5,1,2,3,0.8,0,0,0.6\n\"2.5\",4,-5,6,1,0,0,0".into(),
    ] {
        assert_eq!(parse(&text), parse(TUM), "{text}");
    }
    assert_eq!(
        parse(TUM).unwrap().poses()[0],
        Pose { translation: [1.0, 2.0, 3.0], rotation: [0.0, 0.0, 0.6, 0.8] }
    );
}

#[test]
fn named_times_keep_their_nanoseconds_in_any_unit() {
    for time in
        ["1403715273.262142976", "1403715273262.142976", "1403715273262142.976", "1403715273262142976"]
    {
        let read = parse(&format!("#timestamp,x,y,z,qw,qx,qy,qz\n{time},1,2,3,1,0,0,0")).unwrap();
        assert_eq!(read.times().unwrap()[0].nanos(), 1_403_715_273_262_142_976, "{time}");
    }
}

#[test]
fn plain_times_keep_their_nanoseconds() {
    let trajectory = parse("1700000000.099568963 0 0 0 0 0 0 1").unwrap();
    assert_eq!(trajectory.times().unwrap()[0].nanos(), 1_700_000_000_099_568_963);
}

#[test]
fn a_bad_file_is_refused_with_its_line() {
    for (text, expected) in [
        (format!("{TUM}3.5 1 2 3"), "line 3 has 4 numbers"),
        (format!("{TUM}3.5 nan 2 3 0 0 0 1"), "line 3 has `nan`"),
        (format!("{TUM}3.5 1 2 3 0 0 0 0"), "line 3 has a quaternion of length 0.000"),
        (format!("{TUM}1 0 0 0 0 1 0 0 0 0 1 0"), "line 3 has 12 numbers. All lines"),
        ("1 2 3 4 5 6 7 8 9 10 11 12".into(), "not the rows of a rotation"),
        ("1.7E+09 1 2 3 0 0 0 1\n".repeat(5), "times repeat"),
        (format!("n/a 1 2 3 0 0 0 1\n{TUM}"), "line 1 has `n/a`"),
        (format!("#REF! 1 2 3 0 0 0 1\n{TUM}"), "line 1 has `#REF!`"),
        (
            format!("t a b c qw qx qy qz\n{TUM}"),
            "line 1: its columns are named in a way that is not understood",
        ),
        (format!("t x y z qw qx qy qz speed\n{TUM}"), "line 2 has 8 cells, but its header names 9"),
        ("# nothing".into(), "no line of numbers"),
    ] {
        assert!(parse(&text).unwrap_err().contains(expected), "{:?}", parse(&text));
    }
}

/// The devkit's loops, on 4 x 4 matrices.
#[test]
fn the_drift_is_the_kitti_devkits() {
    let drive = |scale: f64, bend: f64| {
        let mut pose = Isometry3::identity();
        Vec::from_iter((0..1100).map(|step| {
            let turn = Vector3::new(bend, 0.0, 0.01 * (f64::from(step) / 70.0).sin());
            pose *= Isometry3::new(Vector3::x() * scale * (0.9 + 0.3 * (f64::from(step) / 31.0).cos()), turn);
            pose
        }))
    };
    let (estimate, truth) = (drive(1.01, 2e-5), drive(1.0, 0.0));
    let way = |to: usize| {
        (0..to).map(|i| (truth[i + 1].translation.vector - truth[i].translation.vector).norm()).sum::<f64>()
    };
    let ways = Vec::from_iter((0..truth.len()).map(way));
    let mut errors = Vec::new();
    for (first, length) in
        (0..truth.len()).step_by(10).flat_map(|first| (1..=8).map(move |n| (first, 100.0 * f64::from(n))))
    {
        let Some(last) = (first..truth.len()).find(|&last| ways[last] > ways[first] + length) else {
            continue;
        };
        let delta = |poses: &[Isometry3<f64>]| {
            poses[first].to_matrix().try_inverse().unwrap() * poses[last].to_matrix()
        };
        let error = delta(&estimate).try_inverse().unwrap() * delta(&truth);
        let angle = (0.5 * (error.m11 + error.m22 + error.m33 - 1.0)).clamp(-1.0, 1.0).acos();
        errors.push(Vector3::new(error.column(3).xyz().norm(), angle.to_degrees(), length) * 100.0 / length);
    }
    let mean = errors.iter().sum::<Vector3<f64>>() / errors.len() as f64;

    let trajectory =
        |poses: &[Isometry3<f64>]| Trajectory::without_times(poses.iter().map(Pose::from_isometry).collect());
    let drift = |count| {
        evaluate(&trajectory(&estimate[..count]), &trajectory(&truth[..count]), &EvalOptions::default())
            .unwrap()
            .drift
    };
    let whole = drift(1100).unwrap();
    assert!(
        (whole.translation_percent - mean.x).abs() < 1e-6
            && (whole.rotation_deg_per_100m - mean.y).abs() < 1e-6
    );
    assert_eq!((whole.segments, drift(90)), (errors.len(), None));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_rigid_move_is_found_and_is_no_error(shift in prop::array::uniform3(-1e3..1e3), turn in prop::array::uniform3(-3.0..3.0)) {
        let moved = pose(shift, turn);
        let evaluation = judge(&sampled(30, 0.1, helix), &sampled(30, 0.1, |t| moved * helix(t))).unwrap();
        prop_assert!(evaluation.ate.max < 1e-8 && evaluation.ate_rotation_deg.max < 1e-6 && evaluation.rpe.unwrap().max < 1e-8);
        prop_assert!(distance((moved.inverse() * evaluation.reference_from_estimate).isometry()) < 1e-8);
    }

    #[test]
    fn an_altered_file_is_refused_or_gives_finite_errors(edits in prop::collection::vec((0..200usize, "[-0-9e.,; #\nnaé]{0,3}"), 1..5)) {
        let mut pieces: Vec<String> = format!("t x y z qx qy qz qw\n{TUM}3.5 7 8 1 1 0 0 0").chars().map(String::from).collect();
        let length = pieces.len();
        edits.into_iter().for_each(|(at, piece)| pieces[at % length] = piece);
        if let Ok(Ok(evaluation)) = parse(&pieces.concat()).map(|read| judge(&read, &read)) {
            prop_assert!(evaluation.ate.rmse.is_finite());
        }
    }
}
