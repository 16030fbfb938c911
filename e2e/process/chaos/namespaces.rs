//! A network namespace for each node, and one for the router between them. None reaches the machine's own.

use std::ffi::OsStr;
use std::fs;
use std::process::Command;

use crate::harness::{Process, Scratch, succeed};

/// It lasts as long as the process that holds it, and those that were started in it.
struct Namespace {
    pid: String,
    _holder: Process,
}

impl Namespace {
    fn new(scratch: &Scratch) -> Self {
        let mut holder = Process::spawn(
            Command::new("unshare").args(["--net", "sh", "-c", "echo $$; exec sleep 7200"]),
            scratch,
        );
        let pid =
            holder.wait_for("a namespace", |holder| Some(holder.output().strip_suffix('\n')?.to_owned()));
        assert_ne!(
            fs::read_link(format!("/proc/{pid}/ns/net")).unwrap(),
            fs::read_link("/proc/self/ns/net").unwrap()
        );
        Self { pid, _holder: holder }
    }

    fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--target", &self.pid, "--net"]).arg(program);
        command
    }

    fn shell(&self, script: &str) {
        succeed(self.command("sh").args(["-ec", script]));
    }
}

/// A network namespace for each node, and one for the router that joins them.
pub struct Network {
    router: Namespace,
    nodes: Vec<Namespace>,
}

pub fn address(node: usize) -> String {
    format!("10.0.{node}.2")
}

impl Network {
    pub fn new(count: usize, scratch: &Scratch) -> Self {
        let router = Namespace::new(scratch);
        let nodes = (0..count).map(|_| Namespace::new(scratch)).collect::<Vec<_>>();
        router.shell("echo 1 >/proc/sys/net/ipv4/ip_forward");
        for (index, node) in nodes.iter().enumerate() {
            let link = format!("node{index}");
            let pid = &node.pid;
            let gateway = format!("10.0.{index}.1");
            router.shell(&format!(
                "ip link add {link} type veth peer name eth0 netns {pid}; ip addr add {gateway}/24 dev {link}; ip link set {link} up"
            ));
            node.shell(&format!(
                "ip link set lo up; ip addr add {}/24 dev eth0; ip link set eth0 up; ip route add default via {gateway}",
                address(index)
            ));
        }
        Self { router, nodes }
    }

    pub fn cpfs(&self, node: usize) -> Command {
        self.nodes[node].command(crate::harness::program())
    }

    /// Drops, or stops dropping, the packets that a selector of `ip rule` matches. Nobody is told.
    pub fn set_dropping(&self, selector: &str, is_dropping: bool) {
        self.router
            .shell(&format!("ip rule {} {selector} blackhole", if is_dropping { "add" } else { "del" }));
    }
}
