//! What a local filesystem does, beyond what pjdfstest and fsx cover.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;

use rustix::fs::{
    AtFlags, CWD, FallocateFlags, Mode, OFlags, RenameFlags, SeekFrom, copy_file_range, fallocate, linkat,
    renameat_with, seek,
};
use rustix::io::Errno;

use super::{names, open, two_mounts};
use crate::harness::{assert_holds, noise, succeed};

#[test]
fn a_sparse_file_past_a_tebibyte_takes_only_the_space_of_its_data() {
    let (other, cluster) = two_mounts();
    let file = open(&cluster.root.join("sparse"));
    let far = (5 << 40) + 12_345;
    file.write_all_at(b"near", 0).unwrap();
    file.write_all_at(b"far", far).unwrap();
    assert!((8..=64).contains(&file.metadata().unwrap().blocks()));

    let file = File::open(other.join("sparse")).unwrap();
    let mut bytes = [9; 6];
    file.read_exact_at(&mut bytes, far - 3).unwrap();
    assert_eq!(&bytes, b"\0\0\0far");
    assert_eq!(file.metadata().unwrap().len(), far + 3);
    assert!((8..=64).contains(&file.metadata().unwrap().blocks()));
    let hole = seek(&file, SeekFrom::Hole(0)).unwrap();
    let data = seek(&file, SeekFrom::Data(1 << 30)).unwrap();
    assert!((4..1 << 28).contains(&hole) && (far - (1 << 28)..=far).contains(&data), "{hole} {data}");
    assert_eq!(seek(&file, SeekFrom::Data(far + 3)), Err(Errno::NXIO));
}

#[test]
fn fallocate_grows_punches_and_zeroes() {
    let (other, cluster) = two_mounts();
    let mut file = open(&cluster.root.join("file"));
    let mut bytes = noise(1, 1 << 20);
    file.write_all(&bytes).unwrap();
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 1000, 600_000).unwrap();
    bytes[1000..601_000].fill(0);
    assert_holds(&other.join("file"), &bytes);
    assert!(fs::metadata(other.join("file")).unwrap().blocks() * 512 < 500_000);

    fallocate(&file, FallocateFlags::ZERO_RANGE, 1_000_000, 200_000).unwrap();
    fallocate(&file, FallocateFlags::empty(), 0, 1_300_000).unwrap();
    fallocate(&file, FallocateFlags::KEEP_SIZE, 0, 2_000_000).unwrap();
    bytes.truncate(1_000_000);
    bytes.resize(1_300_000, 0);
    assert_holds(&other.join("file"), &bytes);
    assert_holds(&cluster.root.join("file"), &bytes);
    assert_eq!(fallocate(&file, FallocateFlags::COLLAPSE_RANGE, 0, 4096), Err(Errno::OPNOTSUPP));
}

#[test]
fn renameat2_refuses_to_replace_and_exchanges() {
    let (other, cluster) = two_mounts();
    let file = cluster.root.join("a");
    let folder = cluster.root.join("parent/b");
    fs::write(&file, "file").unwrap();
    fs::create_dir_all(&folder).unwrap();
    assert_eq!(renameat_with(CWD, &file, CWD, &folder, RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert!(other.join("parent/b").is_dir());
    renameat_with(CWD, &file, CWD, &folder, RenameFlags::EXCHANGE).unwrap();
    assert_holds(&other.join("parent/b"), b"file");
    let links = |path| fs::metadata(other.join(path)).unwrap().nlink();
    assert_eq!([links(""), links("a"), links("parent")], [4, 2, 2]);
}

#[test]
fn copy_file_range_copies_between_offsets() {
    let (other, cluster) = two_mounts();
    let bytes = noise(1, 700_000);
    fs::write(other.join("from"), &bytes).unwrap();
    let from = open(&cluster.root.join("from"));
    let to = open(&cluster.root.join("to"));
    let mut read_at = 100;
    let mut written_at = 5;
    while copy_file_range(&from, Some(&mut read_at), &to, Some(&mut written_at), 1 << 20).unwrap() > 0 {}
    assert_holds(&other.join("to"), &[&[0; 5], &bytes[100..]].concat());
}

#[test]
fn direct_and_synchronous_writes_and_shared_mappings_reach_other_mounts() {
    let (other, cluster) = two_mounts();
    let source = cluster.scratch.join("source");
    let bytes = noise(1, 1 << 20);
    fs::write(&source, &bytes).unwrap();
    for flag in ["direct", "sync", "dsync"] {
        let dd = |from: &std::path::Path, to: &std::path::Path, flag: String| {
            succeed(
                Command::new("dd")
                    .args([format!("if={}", from.display()), format!("of={}", to.display()), flag])
                    .arg("bs=64k"),
            );
        };
        dd(&source, &cluster.root.join(flag), format!("oflag={flag}"));
        dd(&other.join(flag), &cluster.scratch.join(flag), "iflag=direct".to_owned());
        assert_holds(&cluster.scratch.join(flag), &bytes);
    }
    let mut fio = Command::new("fio");
    fio.args([
        "--name=map",
        "--ioengine=mmap",
        "--rw=randwrite",
        "--size=1m",
        "--buffer_pattern=0x5a",
        "--filename=sync",
    ]);
    succeed(fio.current_dir(&cluster.root));
    assert_holds(&other.join("sync"), &[0x5a; 1 << 20]);
}

#[test]
fn a_name_is_any_bytes() {
    let (other, cluster) = two_mounts();
    let name = OsStr::from_bytes(b"\xff\xfe caf\xe9\n");
    fs::write(cluster.root.join(name), "bytes").unwrap();
    assert_eq!(fs::read_dir(&*other).unwrap().next().unwrap().unwrap().file_name(), name);
    assert_holds(&other.join(name), b"bytes");
}

#[test]
fn a_temporary_file_has_no_name_until_it_is_linked() {
    let (other, cluster) = two_mounts();
    let mut file =
        File::from(rustix::fs::open(&cluster.root, OFlags::TMPFILE | OFlags::RDWR, Mode::RWXU).unwrap());
    file.write_all(b"whole").unwrap();
    assert!(names(&other).is_empty());
    let descriptor = format!("/proc/self/fd/{}", file.as_raw_fd());
    linkat(CWD, descriptor, CWD, cluster.root.join("named"), AtFlags::SYMLINK_FOLLOW).unwrap();
    drop(file);
    assert_holds(&other.join("named"), b"whole");
    assert_eq!(fs::metadata(other.join("named")).unwrap().nlink(), 1);
}
