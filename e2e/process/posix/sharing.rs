//! Several mounts writing one file at once.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Barrier;
use std::thread;

use super::{open, two_mounts};
use crate::harness::{assert_holds, noise};
use crate::programs::parity::stop_and_assert_parity;

fn on_each(mounts: &[&Path], work: impl Fn(usize, &Path) + Sync) {
    let start = &Barrier::new(mounts.len());
    let work = &work;
    thread::scope(|scope| {
        for (index, mount) in mounts.iter().enumerate() {
            scope.spawn(move || {
                start.wait();
                work(index, mount);
            });
        }
    });
}

#[test]
fn appends_from_three_mounts_never_overlap() {
    let (second, cluster) = two_mounts();
    let third = cluster.mount(&[]);
    let line =
        |writer: usize, number: usize| format!("{writer} {number:04} {}\n", "x".repeat(number * 37 % 5000));
    on_each(&[&cluster.root, &second, &third], |writer, mount| {
        let append = || OpenOptions::new().append(true).create(true).open(mount.join("log")).unwrap();
        let kept = append();
        for number in 0..300 {
            let mut file = if number % 2 == 0 { kept.try_clone().unwrap() } else { append() };
            file.write_all(line(writer, number).as_bytes()).unwrap();
        }
    });
    let log = fs::read_to_string(third.join("log")).unwrap();
    assert_eq!(log.lines().count(), 900);
    for writer in 0..3 {
        let own = log.split_inclusive('\n').filter(|line| line.starts_with(&writer.to_string()));
        assert!(own.eq((0..300).map(|number| line(writer, number))), "the lines of writer {writer}");
    }
}

#[test]
fn a_reader_on_the_appenders_own_mount_never_sees_zeros() {
    let (_other, cluster) = two_mounts();
    let path = cluster.root.join("log");
    let mut log = OpenOptions::new().append(true).create(true).open(&path).unwrap();
    let reader = open(&path);
    thread::scope(|scope| {
        let writer = scope.spawn(move || {
            for _ in 0..1000 {
                log.write_all(&[7; 100]).unwrap();
            }
        });
        let mut offset = 0;
        let mut buffer = [0; 4096];
        while offset < 100_000 && !(writer.is_finished() && reader.metadata().unwrap().len() <= offset) {
            let length = reader.read_at(&mut buffer, offset).unwrap();
            assert!(buffer[..length].iter().all(|byte| *byte == 7), "at {offset}");
            offset += length as u64;
        }
        assert_eq!(offset, 100_000);
    });
}

#[test]
fn two_mounts_writing_disjoint_bytes_of_one_stripe_both_win() {
    let (other, mut cluster) = two_mounts();
    let bytes = noise(1, 120_000);
    on_each(&[&cluster.root, &other], |writer, mount| {
        let file = open(&mount.join("file"));
        for (index, piece) in bytes.chunks(300).enumerate().filter(|(index, _)| index % 2 == writer) {
            file.write_all_at(piece, index as u64 * 300).unwrap();
        }
    });
    assert_holds(&cluster.root.join("file"), &bytes);
    assert_holds(&other.join("file"), &bytes);
    other.stop();
    stop_and_assert_parity(&mut cluster);
}

#[test]
fn truncation_racing_with_writes_leaves_right_parity_and_zeros_after_regrowth() {
    let (other, mut cluster) = two_mounts();
    on_each(&[&cluster.root, &other], |role, mount| {
        let file = open(&mount.join("file"));
        for round in 0..100u64 {
            match role {
                0 => file.write_all_at(&[0xff; 150_000], round * 77_777 % 600_000).unwrap(),
                _ => file.set_len(round * 123_457 % 500_000).unwrap(),
            }
        }
    });
    let raced = fs::read(other.join("file")).unwrap();
    assert!(raced.iter().all(|byte| matches!(byte, 0 | 0xff)));
    assert_holds(&cluster.root.join("file"), &raced);

    let kept = raced.len() / 3;
    open(&other.join("file")).set_len(kept as u64).unwrap();
    let file = open(&cluster.root.join("file"));
    file.write_all_at(&[1], 1 << 20).unwrap();
    drop(file);
    assert_holds(&other.join("file"), &[&raced[..kept], &vec![0; (1 << 20) - kept], &[1]].concat());
    other.stop();
    stop_and_assert_parity(&mut cluster);
}
