//! fio, which puts a checksum and an offset in every block that it writes.

use std::path::Path;

use serde_json::Value;

use super::form::short_or_long;
use super::parity::stop_and_assert_parity;
use super::tool::{on_both, tool};
use crate::harness::{Cluster, succeed};

/// A name, a size in the short form in MiB, and options.
const JOBS: [(&str, u64, &str); 6] = [
    ("streamed", 16, "--rw=write --bs=1m"),
    ("scattered", 2, "--rw=randwrite --bs=4k --fsync=64"),
    ("unaligned", 6, "--rw=write --bsrange=1000-300000 --bs_unaligned"),
    ("direct", 4, "--rw=randwrite --bs=16k --direct=1 --ioengine=libaio --iodepth=16"),
    ("synchronous", 2, "--rw=randwrite --bs=32k --sync=1"),
    ("mapped", 2, "--rw=randwrite --bs=8k --ioengine=mmap"),
];

/// Returns how many bytes it read back and found right.
#[track_caller]
fn fio(mount: &Path, file: &str, options: &str) -> u64 {
    let mut fio = tool("fio");
    fio.current_dir(mount).args(["--output-format=json", "--name=job", "--filename", file]);
    fio.args(["--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0"]);
    let output = succeed(fio.args(options.split(' ')));
    // Notes and warnings come before the report.
    let report: Value = serde_json::from_str(&output[output.find('{').unwrap()..]).unwrap();
    assert_eq!(report["jobs"][0]["error"], 0, "{output}");
    report["jobs"][0]["read"]["io_bytes"].as_u64().unwrap()
}

#[test]
fn what_one_mount_writes_in_any_manner_the_other_verifies() {
    let mut cluster = Cluster::start(&[]);
    let other = cluster.mount(&[]);
    let mounts = [&cluster.root, &*other];
    for (name, mebibytes, options) in JOBS {
        let size = (mebibytes << 20) * short_or_long(1, 32);
        // The second pass overwrites the first, on the mount that has just read it.
        for pass in 0..2 {
            let options = format!("{options} --size={size} --randseed={pass} --verify_pattern=0x5{pass}%o");
            let verified = fio(mounts[pass], name, &options);
            assert!(verified > size * 9 / 10, "{name}: only {verified} of {size} bytes were verified");
            assert_eq!(fio(mounts[1 - pass], name, &format!("{options} --verify_only")), verified, "{name}");
        }
    }
    other.stop();
    stop_and_assert_parity(&mut cluster);
}

#[test]
fn two_mounts_that_write_alternate_blocks_of_one_file_at_once_both_win() {
    // Neighbours share pages and checksummed blocks, as well as segments and stripes.
    const BLOCK: u64 = 5000;
    let blocks = short_or_long(300, 20_000);
    let mut cluster = Cluster::start(&[]);
    let other = cluster.mount(&[]);
    let mounts = [&cluster.root, &*other];
    std::fs::File::create(cluster.root.join("shared")).unwrap().set_len((2 * blocks + 1) * BLOCK).unwrap();
    let options = |writer: usize| {
        let offset = writer as u64 * BLOCK;
        let size = 2 * blocks * BLOCK;
        let own = blocks * BLOCK;
        format!("--rw=write:{BLOCK} --bs={BLOCK} --offset={offset} --size={size} --io_size={own}")
    };

    on_both(mounts, |writer, mount| assert_eq!(fio(mount, "shared", &options(writer)), blocks * BLOCK));
    on_both(mounts, |reader, mount| {
        assert_eq!(fio(mount, "shared", &format!("{} --verify_only", options(1 - reader))), blocks * BLOCK);
    });
    other.stop();
    stop_and_assert_parity(&mut cluster);
}
