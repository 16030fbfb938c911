//! One server away, and then two.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;

use super::{STRIPE, replace_disk, server, take_out};
use crate::harness::{
    Cluster, Process, assert_holds, http_get, noise, refusal, succeed, wait_until, write_durably,
};
use crate::programs::parity::stop_and_assert_parity;

fn rebuilt_blocks(cluster: &Cluster, server: &str) -> u64 {
    let page = http_get(&cluster.address(server, "metrics"), "/metrics").unwrap().1;
    page.lines()
        .find_map(|line| line.strip_prefix("cpfs_data_blocks_total{outcome=\"rebuilt\"} ")?.parse().ok())
        .unwrap_or(0)
}

#[test]
fn everything_works_without_a_server_which_then_fetches_only_what_it_missed() {
    let mut cluster = Cluster::start(&[]);
    let path = cluster.root.join("file");
    let mut bytes = noise(1, 9 * STRIPE + 77);
    let still = noise(2, 20 << 20);
    write_durably(&path, &bytes);
    write_durably(&cluster.root.join("still"), &still);
    for (round, role) in [1, 3].into_iter().enumerate() {
        write_durably(&cluster.root.join("doomed"), &bytes);
        if round == 0 {
            cluster.kill(&server(role))
        } else {
            cluster.freeze(&server(role))
        }
        let file = File::options().write(true).open(&path).unwrap();
        let patch = noise(role, 2 * STRIPE);
        file.write_all_at(&patch, 1000).unwrap();
        bytes[1000..][..patch.len()].copy_from_slice(&patch);
        bytes.truncate(5 * STRIPE + 5000);
        file.set_len(bytes.len() as u64).unwrap();
        file.write_all_at(&patch, 7 * STRIPE as u64).unwrap();
        bytes.resize(7 * STRIPE, 0);
        bytes.extend(&patch);
        file.sync_all().unwrap();
        fs::remove_file(cluster.root.join("doomed")).unwrap();
        write_durably(&cluster.root.join(format!("new-{role}")), &patch[..50_000]);

        let other = cluster.mount(&[]);
        assert_holds(&other.join("file"), &bytes);
        assert_holds(&other.join("still"), &still);
        assert_holds(&other.join("new-1"), &noise(1, 50_000));
        assert_eq!(cluster.status()["phase"], "Degraded");
        other.stop();
        if round == 0 {
            cluster.start_server(&server(role))
        } else {
            cluster.thaw(&server(role))
        }
        cluster.wait_for_status("/phase", "Ready");
        // Its share of the file that did not change is 1,280 blocks.
        let blocks = rebuilt_blocks(&cluster, &server(role));
        assert!((1..200).contains(&blocks), "{blocks}");
    }
    stop_and_assert_parity(&mut cluster);
}

#[test]
fn an_empty_disk_is_rebuilt_at_the_set_rate_shows_its_progress_and_resumes_after_a_crash() {
    let mut cluster = Cluster::start(&[]);
    let bytes = noise(1, 48 << 20);
    write_durably(&cluster.root.join("large"), &bytes);
    for number in 0..30 {
        fs::write(cluster.root.join(number.to_string()), noise(number, 3000)).unwrap();
    }
    cluster.run(&["config", "set", "rebuild-rate", "1Mi"]);
    replace_disk(&cluster, "data-0-2");
    wait_until("half of the rebuild", || {
        let rebuild = cluster.status()["groups"][0]["servers"][2]["rebuild"].clone();
        rebuild["doneBytes"].as_u64() > Some(6 << 20)
            && rebuild["leftBytes"].as_u64() > Some(0)
            && rebuild["leftSeconds"].is_u64()
    });
    cluster.run(&["config", "set", "rebuild-rate", "1"]);
    let status = cluster.run(&["status"]);
    assert!(
        status.contains("is Degraded")
            && status.contains("data-0-2 is rebuilding")
            && status.contains(" left"),
        "{status}"
    );

    take_out(&cluster, "data-0-2");
    cluster.wait_for_status("/groups/0/servers/2/up", false);
    cluster.start_server("data-0-2");
    cluster.run(&["config", "set", "rebuild-rate", "0"]);
    cluster.wait_for_status("/phase", "Ready");
    let blocks = rebuilt_blocks(&cluster, "data-0-2");
    assert!((1..3000).contains(&blocks), "it fetched {blocks} of its 3,072 blocks after the crash");

    cluster.kill("data-0-4");
    let other = cluster.mount(&[]);
    assert_holds(&other.join("large"), &bytes);
    for number in 0..30 {
        assert_holds(&other.join(number.to_string()), &noise(number, 3000));
    }
    other.stop();
    stop_and_assert_parity(&mut cluster);
}

#[test]
fn a_stale_server_is_no_substitute_so_calls_wait_and_can_be_killed_while_other_groups_go_on() {
    let cluster = Cluster::start(&[]);
    let path = cluster.root.join("file");
    let bytes = noise(2, 8 * STRIPE);
    write_durably(&path, &noise(1, 8 * STRIPE));
    write_durably(&cluster.root.join("second"), &bytes);
    succeed(&mut cluster.dev("add-group"));
    take_out(&cluster, "data-0-0");
    write_durably(&path, &bytes);
    cluster.kill("data-0-1");
    cluster.wait_for_status("/groups/0/phase", "Pending");
    cluster.start_server("data-0-0");
    assert_eq!(cluster.wait_for_status("/groups/0/servers/0/up", true)["groups"][0]["phase"], "Pending");

    let other = cluster.mount(&[]);
    let copy = cluster.scratch.join("copy");
    let mut patient = Process::spawn(Command::new("cp").arg(other.join("file")).arg(&copy), &cluster.scratch);
    let source = cluster.scratch.join("source");
    fs::write(&source, &bytes).unwrap();
    // Not the file that `cp` waits for: the kernel can queue an open behind that.
    let second = other.join("second").display().to_string();
    let source = source.display();
    for flags in [
        format!("if={second} of=/dev/null iflag=direct"),
        format!("if={source} of={second} conv=notrunc,fsync"),
    ] {
        let script = format!("echo $$; exec dd bs=1M {flags}");
        let mut doomed = Process::spawn(Command::new("sh").args(["-c", &script]), &cluster.scratch);
        let mut asleep = 0;
        let mut last = String::new();
        doomed.wait_for("a call that waits", |doomed| {
            let call = fs::read_to_string(format!("/proc/{}/syscall", doomed.output().trim())).ok()?;
            asleep = if call == last && !call.starts_with("running") { asleep + 1 } else { 0 };
            last = call;
            (asleep > 5).then_some(())
        });
        doomed.signal(Signal::TERM);
        assert_eq!(doomed.wait().signal(), Some(Signal::TERM.as_raw()));
    }
    write_durably(&other.join("elsewhere"), &bytes);
    assert_holds(&cluster.root.join("elsewhere"), &bytes);

    assert!(patient.is_running());
    cluster.start_server("data-0-1");
    patient.wait_for_success();
    assert_holds(&copy, &bytes);
    cluster.wait_for_status("/phase", "Ready");
}

#[test]
fn an_old_copy_of_a_disk_is_rebuilt_and_a_disk_that_was_replaced_is_refused() {
    let cluster = Cluster::start(&[]);
    let disk = cluster.dir.join("data-0-2");
    let copy = cluster.scratch.join("copy");
    write_durably(&cluster.root.join("first"), &noise(1, STRIPE));
    cluster.kill("data-0-2");
    succeed(Command::new("cp").arg("-a").args([&disk, &copy]));
    cluster.start_server("data-0-2");
    for number in 0..10 {
        write_durably(&cluster.root.join(number.to_string()), &noise(1, STRIPE));
    }
    let put_back = || {
        cluster.kill("data-0-2");
        fs::remove_dir_all(&disk).unwrap();
        succeed(Command::new("cp").arg("-a").args([&copy, &disk]));
    };
    put_back();
    cluster.start_server("data-0-2");
    let identity = |dir: &Path| fs::read(dir.join("identity.json")).unwrap();
    wait_until("it to become another disk", || identity(&disk) != identity(&copy));
    cluster.wait_for_status("/phase", "Ready");
    take_out(&cluster, "data-0-3");
    assert_holds(&cluster.mount(&[]).join("9"), &noise(1, STRIPE));

    put_back();
    refusal(cluster.dev("start").arg("data-0-2"), &["data-0-2 failed", "has replaced it"]);
}
