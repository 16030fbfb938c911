//! The `hash` policy.

use std::fs::{self, File};
use std::path::PathBuf;

use rustix::io::Errno;
use serde_json::json;

use super::{PLACEMENT, add_group, groups_of, layout, rebalance, set};
use crate::harness::{Cluster, cpfs, refusal, succeed};
use crate::programs::form::short_or_long;

/// The share of a directory's hashes that each of four groups has.
fn shares(directory: &std::path::Path) -> [f64; 4] {
    let mut shares = [0.0; 4];
    for range in layout(directory)["placement"]["ranges"].as_str().unwrap().split(',') {
        let hash = |text| f64::from(u32::from_str_radix(text, 16).unwrap());
        shares[range[18..].parse::<usize>().unwrap()] +=
            (hash(&range[9..17]) + 1.0 - hash(&range[..8])) / 2f64.powi(32);
    }
    shares.map(|share: f64| (share * 100.0).round() / 100.0)
}

#[test]
fn in_glusters_example_only_the_newcomers_share_moves_and_only_once() {
    let cluster = Cluster::start(&[]);
    for size in ["2Gi", "1Gi", "1Gi"] {
        add_group(&cluster, &["--pool", "bricks", "--capacity", size]);
    }
    cluster.run(&["group", "drain", "0"]);
    set(&cluster.root, PLACEMENT, "hash").unwrap();
    let folder = cluster.root.join("folder");
    fs::create_dir(&folder).unwrap();
    let paths: Vec<PathBuf> =
        (0..short_or_long(120, 3000)).map(|number| folder.join(format!("file-{number}"))).collect();
    for path in paths.iter() {
        fs::write(path, path.to_str().unwrap()).unwrap();
    }
    let places = || paths.iter().map(|path| groups_of(path)[0]).collect::<Vec<_>>();
    let before = places();
    assert_eq!(shares(&folder), [0.0, 0.5, 0.25, 0.25]);
    assert_eq!(rebalance(&cluster, &[])["listedDirectories"], 0, "a new directory is settled");

    add_group(&cluster, &["--pool", "bricks", "--capacity", "2Gi"]);
    let planned = rebalance(&cluster, &["--dry-run"]);
    assert_eq!(shares(&folder), [0.0, 0.5, 0.25, 0.25]);
    assert_eq!(rebalance(&cluster, &["--fix-layout"])["fixedDirectories"], 1);
    assert_eq!((places(), &layout(&folder)["placement"]["settled"]), (before.clone(), &json!(false)));

    let done = rebalance(&cluster, &[]);
    let moved: Vec<_> =
        before.iter().zip(places()).filter(|(old, new)| *old != new).map(|(_, new)| new).collect();
    assert!(!moved.is_empty() && moved.iter().all(|group| *group == 4), "{moved:?}");
    for report in [planned, done] {
        assert_eq!(
            (&report["movedFiles"], &report["movedBytes"]),
            (&json!(moved.len()), &json!(moved.len() * 4096))
        );
    }
    let second = rebalance(&cluster, &[]);
    assert_eq!((&second["movedFiles"], &second["listedDirectories"]), (&json!(0), &json!(0)));
    let other = cluster.mount(&[]);
    for path in &paths {
        assert_eq!(
            fs::read_to_string(other.join("folder").join(path.file_name().unwrap())).unwrap(),
            path.to_str().unwrap()
        );
    }
    cluster.run(&["fsck"]);
}

#[test]
fn temporary_names_hash_like_final_ones_and_a_rename_moves_nothing_until_a_rebalance() {
    let cluster = Cluster::start(&["--groups", "2"]);
    set(&cluster.root, PLACEMENT, "hash").unwrap();
    refusal(&mut cluster.cpfs(&["config", "set", "extra-hash-pattern", "(a"]), &["unclosed group"]);
    cluster.run(&["config", "set", "extra-hash-pattern", r"^(.+)\.part$"]);
    let place = |name: String| {
        File::create(cluster.root.join(&name)).unwrap();
        groups_of(&cluster.root.join(name))
    };
    let mut by_group = [None, None];
    for number in 0..40 {
        let group = place(format!("{number}"));
        assert_eq!(
            [place(format!(".{number}.Xy12Zw")), place(format!("{number}.part"))],
            [group.clone(), group.clone()]
        );
        by_group[group[0] as usize] = Some(cluster.root.join(number.to_string()));
    }
    let [on_zero, on_one] = by_group.map(Option::unwrap);
    fs::rename(on_zero, &on_one).unwrap();
    assert_eq!(groups_of(&on_one), [0]);
    assert_eq!(rebalance(&cluster, &[])["movedFiles"], 1);
    assert_eq!(groups_of(&on_one), [1]);
}

#[test]
fn hand_set_ranges_are_marked_and_left_alone_and_settings_shape_the_rest() {
    let cluster = Cluster::start(&[]);
    add_group(&cluster, &["--capacity", "1Gi"]);
    let [own, plain] = ["own", "plain"].map(|name| cluster.root.join(name));
    for folder in [&own, &plain] {
        fs::create_dir(folder).unwrap();
        set(folder, PLACEMENT, "hash").unwrap();
    }
    for bad in ["0-ffffffff=7", "0-fffffffe=0", "all"] {
        assert_eq!(set(&own, "user.CPFS.ranges", bad), Err(Errno::INVAL), "{bad}");
    }
    set(&own, "user.CPFS.ranges", "0-ffffffff=1").unwrap();
    for number in 0..10 {
        File::create(own.join(number.to_string())).unwrap();
    }
    File::create(plain.join("file")).unwrap();
    assert!(shares(&plain)[0] > 0.5);

    cluster.run(&["config", "set", "hash-weights", "Equal"]);
    rebalance(&cluster, &[]);
    assert_eq!(shares(&plain), [0.5, 0.5, 0.0, 0.0]);
    assert!((0..10).all(|number| groups_of(&own.join(number.to_string())) == [1]));
    let text = succeed(cpfs(&["layout"]).arg(&own));
    assert!(
        text.contains("hash, settled, with ranges set by hand") && text.contains("00000000-ffffffff  1"),
        "{text}"
    );
    cluster.run(&["config", "set", "hash-groups", "1"]);
    rebalance(&cluster, &["--fix-layout"]);
    assert!(shares(&plain).contains(&1.0));
}
