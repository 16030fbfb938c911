//! A crash between data and parity, and then the loss of a server that the write never touched.

use std::fs;
use std::process::Command;

use super::{Place, SEGMENT, STRIPE};
use crate::harness::{Cluster, Process, noise, wait_until, write_durably};
use crate::programs::parity::stop_and_assert_parity;

#[test]
fn the_neighbours_of_a_write_that_never_reached_parity_are_intact() {
    let mut cluster = Cluster::start(&[]);
    let path = cluster.root.join("file");
    let old = noise(1, STRIPE);
    let new = noise(2, 5000);
    write_durably(&path, &old);
    let place = Place::of(&path);
    let source = cluster.scratch.join("source");
    let old_parity = place.block(&cluster, 4, 0).read();
    fs::write(&source, &new).unwrap();

    cluster.freeze(&place.server(4));
    let mut dd = Command::new("dd");
    dd.args([format!("if={}", source.display()), format!("of={}", path.display())])
        .args(["bs=5000", "conv=notrunc,fsync"]);
    let mut writer = Process::spawn(&mut dd, &cluster.scratch);
    wait_until("the data to change", || place.block(&cluster, 0, 0).read() == new[..4096]);
    cluster.dev_up.kill();
    assert!(!writer.wait().success(), "the write was acknowledged without its parity");
    assert!(place.block(&cluster, 4, 0).read() == old_parity);

    let neighbour = cluster.dir.join(place.server(1));
    wait_until("the neighbour's disk to go", || fs::remove_dir_all(&neighbour).is_ok());
    cluster.start_again(&[]);
    let found = fs::read(&path).unwrap();
    assert!(found[SEGMENT..2 * SEGMENT] == old[SEGMENT..2 * SEGMENT], "the lost server's bytes are wrong");
    assert!(found[5000..] == old[5000..] && (found[..5000] == new || found[..5000] == old[..5000]));
    cluster.wait_for_status("/phase", "Ready");
    stop_and_assert_parity(&mut cluster);
}
