//! Real servers in network namespaces, killed, frozen, wiped and cut off while programs work.
//!
//! Each round strikes one metadata server and as many servers of each group as it has parities, and ends
//! when the cluster is Ready again. `CPFS_SEED` chooses the faults, though not their timing.

mod namespaces;
pub mod workload;

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use cpfs_layout::Code;
use rustix::fs::{XattrFlags, setxattr};
use rustix::process::Signal;
use serde_json::Value;

use self::namespaces::{Network, address};
use crate::harness::{
    Mount, Process, Scratch, assert_holds, full_inode_number, make_credentials, noise, run, succeed,
    wait_until,
};
use crate::programs::form::short_or_long;
use crate::programs::parity::check_parity;

const REPLICAS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Kill,
    Freeze,
    Wipe,
    Isolate,
    Deafen,
    Mute,
    /// Its packets to one sibling are dropped.
    Quarrel,
}

const FAULTS: [Fault; 7] =
    [Fault::Kill, Fault::Wipe, Fault::Deafen, Fault::Freeze, Fault::Quarrel, Fault::Mute, Fault::Isolate];

pub struct Dice(u64);

impl Dice {
    fn new(seed: u64) -> Self {
        Self(seed << 32)
    }

    fn below(&mut self, count: usize) -> usize {
        self.0 += 1;
        (u64::from_le_bytes(noise(self.0 * 2, 16)[8..].try_into().unwrap()) >> 16) as usize % count
    }
}

/// Servers are numbered as their nodes are: the metadata servers, and then each group's.
struct Servers<'a> {
    processes: Vec<Process>,
    network: &'a Network,
    scratch: &'a Scratch,
    client_node: usize,
    code: Code,
}

fn meta() -> String {
    (0..REPLICAS).map(|node| format!("{}:7400", address(node))).collect::<Vec<_>>().join(",")
}

impl Servers<'_> {
    /// A data server's group and role.
    fn slot(&self, node: usize) -> Option<(usize, usize)> {
        node.checked_sub(REPLICAS).map(|slot| (slot / self.code.servers(), slot % self.code.servers()))
    }

    fn name(&self, node: usize) -> String {
        self.slot(node).map_or(format!("meta-0-{node}"), |(group, role)| format!("data-{group}-{role}"))
    }

    fn start(&self, node: usize) -> Process {
        let flags = match self.slot(node) {
            None => format!("meta --replica={node} --peers={}", meta()),
            Some((group, role)) => format!("data --group={group} --role={role} --meta={}", meta()),
        };
        let mut command = self.network.cpfs(node);
        command
            .env("CPFS_CREDENTIAL", self.scratch.join("server.pem"))
            .args(flags.split(' '))
            .args(["--listen=0.0.0.0:7400", "--dir"])
            .arg(self.scratch.join(self.name(node)));
        Process::spawn(&mut command, self.scratch)
    }

    fn cpfs(&self, arguments: &[&str]) -> Command {
        let mut command = self.network.cpfs(self.client_node);
        command.env("CPFS_CONFIG", self.scratch.join("client.yaml")).args(arguments);
        command
    }

    /// A server's silence takes a while to show, so Ready counts only once it has lasted.
    fn wait_until_ready(&mut self) {
        let mut polls = 0;
        wait_until("the cluster to be Ready", || {
            for server in self.processes.iter_mut() {
                assert!(server.is_running(), "{}", server.output());
            }
            let status: Value = serde_json::from_slice(&run(&mut self.cpfs(&["status", "--json"])).stdout)
                .unwrap_or_default();
            let groups = status["groups"].as_array().into_iter().flatten();
            let voters =
                self.processes[..REPLICAS].iter().all(|server| server.output().contains("has a vote"));
            polls = if voters && groups.chain([&status]).all(|part| part["phase"] == "Ready") {
                polls + 1
            } else {
                0
            };
            polls > 10
        });
    }

    fn set(&mut self, node: usize, sibling: usize, fault: Fault, is_on: bool) {
        let own = address(node);
        let process = &mut self.processes[node];
        match fault {
            Fault::Kill | Fault::Wipe if is_on => process.kill(),
            Fault::Kill => self.processes[node] = self.start(node),
            Fault::Wipe => {
                fs::remove_dir_all(self.scratch.join(self.name(node))).unwrap();
                self.processes[node] = self.start(node);
            }
            Fault::Freeze => process.signal(if is_on { Signal::STOP } else { Signal::CONT }),
            Fault::Isolate => {
                for half in [Fault::Deafen, Fault::Mute] {
                    self.set(node, sibling, half, is_on);
                }
            }
            Fault::Deafen => self.network.set_dropping(&format!("to {own}"), is_on),
            Fault::Mute => self.network.set_dropping(&format!("from {own}"), is_on),
            Fault::Quarrel => {
                self.network.set_dropping(&format!("from {own} to {}", address(sibling)), is_on)
            }
        }
    }

    fn round(&mut self, number: usize, groups: usize, dice: &mut Dice) -> usize {
        let servers = self.code.servers();
        let groups = (0..groups).map(|group| (REPLICAS + servers * group, servers, self.code.parity()));
        let mut strikes = Vec::new();
        for (index, (first, count, victims)) in [(0, REPLICAS, 1)].into_iter().chain(groups).enumerate() {
            let mut others = Vec::from_iter(first..first + count);
            let victims: Vec<_> =
                (0..victims).map(|_| others.swap_remove(dice.below(others.len()))).collect();
            let mut faults: Vec<_> = (0..victims.len())
                .map(|turn| FAULTS[short_or_long(number + 3 * index + 5 * turn, dice.below(7)) % 7])
                .collect();
            // Either side of a quarrel may be declared out, so with a wipe it could be one loss too many.
            if faults.contains(&Fault::Wipe) {
                for fault in faults.iter_mut().filter(|fault| **fault == Fault::Quarrel) {
                    *fault = Fault::Wipe;
                }
            }
            for (victim, fault) in victims.into_iter().zip(faults) {
                strikes.push((victim, others[dice.below(others.len())], fault));
            }
        }
        for is_on in [true, false] {
            for (node, sibling, fault) in strikes.iter().copied() {
                eprintln!(
                    "round {number}: {fault:?} of {} {}",
                    self.name(node),
                    if is_on { "begins" } else { "ends" }
                );
                self.set(node, sibling, fault, is_on);
                thread::sleep(Duration::from_millis(dice.below(400) as u64));
            }
            // This is how long the faults last: often long enough for the servers to be declared out.
            thread::sleep(Duration::from_millis(if is_on {
                [dice.below(3000), 7500][dice.below(3).min(1)] as u64
            } else {
                0
            }));
        }
        self.wait_until_ready();
        strikes.len()
    }
}

/// Ends the work, also when the faults end in a panic.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn programs_see_no_error_and_no_wrong_byte() {
    run_chaos("4+1");
}

#[test]
fn programs_see_no_error_and_no_wrong_byte_under_2_plus_1() {
    run_chaos("2+1");
}

#[test]
fn programs_see_no_error_and_no_wrong_byte_under_4_plus_2() {
    run_chaos("4+2");
}

#[test]
fn programs_see_no_error_and_no_wrong_byte_under_1_plus_2() {
    run_chaos("1+2");
}

fn run_chaos(code: &str) {
    let code: Code = code.parse().unwrap();
    let (groups, rounds) = short_or_long((1, 4), (3, 26));
    let seed = std::env::var("CPFS_SEED").map_or(1, |seed| seed.parse().unwrap());
    let scratch = Scratch::new();
    let client_node = REPLICAS + code.servers() * groups;
    let network = Network::new(client_node + 1, &scratch);
    make_credentials(&scratch, &meta());
    let mut servers =
        Servers { processes: Vec::new(), network: &network, scratch: &scratch, client_node, code };
    servers.processes = (0..REPLICAS).map(|node| servers.start(node)).collect();
    for group in 0..groups {
        let add = ["group", "add", &group.to_string(), "--code", &code.to_string()];
        wait_until("the metadata service", || run(&mut servers.cpfs(&add)).status.success());
    }
    let data_servers: Vec<_> = (REPLICAS..client_node).map(|node| servers.start(node)).collect();
    servers.processes.extend(data_servers);
    servers.wait_until_ready();
    succeed(&mut servers.cpfs(&["volume", "create", "default"]));
    let mounts = [(); 2].map(|()| Mount::new(&mut servers.cpfs(&["mount"]), &scratch));
    let paths = [&*mounts[0], &*mounts[1]];
    let is_over = AtomicBool::new(false);
    setxattr(paths[0], "user.CPFS.ndsg", groups.min(2).to_string().as_bytes(), XattrFlags::empty()).unwrap();
    fs::write(paths[0].join("counter"), [0; 8]).unwrap();

    let (faults, operations, [(one, slow), (other, slower)]) = thread::scope(|scope| {
        let is_over = &is_over;
        let scratch = &scratch;
        let fsx = scope.spawn(move || workload::fsx_until(is_over, paths[0], scratch));
        let workers =
            [1, 2].map(|worker| scope.spawn(move || workload::take_turns_until(is_over, paths, worker)));
        let ending = Ending(is_over);
        let mut dice = Dice::new(seed << 8);
        let is_at_work = |_: &usize| !fsx.is_finished() && workers.iter().all(|worker| !worker.is_finished());
        let faults: usize =
            (0..rounds).take_while(is_at_work).map(|number| servers.round(number, groups, &mut dice)).sum();
        drop(ending);
        (faults, fsx.join().unwrap(), workers.map(|worker| worker.join().unwrap()))
    });
    eprintln!(
        "{faults} faults, {operations} fsx operations, {} turns, the longest {:?}",
        one + other,
        slow.max(slower)
    );
    assert_holds(&paths[1].join("counter"), &(one + other).to_le_bytes());
    let inodes: Vec<_> =
        fs::read_dir(paths[0]).unwrap().map(|entry| full_inode_number(&entry.unwrap().path())).collect();
    for mount in mounts {
        mount.stop();
    }
    assert!(succeed(&mut servers.cpfs(&["scrub"])).contains("repaired 0 blocks"));
    for process in &mut servers.processes {
        process.stop();
    }
    let parity = check_parity(&scratch, inodes);
    assert!(parity.wrong.is_empty() && !parity.right.is_empty(), "{parity:x?}");
}
