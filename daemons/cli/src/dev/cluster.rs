//! Starts, watches and stops the processes of a dev cluster.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail, ensure};
use cpfs_layout::Code;
use cpfs_net::admin::Admin;
use cpfs_net::config::Config;
use cpfs_net::pki::Identity;
use cpfs_proto::{ClusterStatus, GroupStatus, MetaRole, Phase, ShardAddresses, ShardList, VolumeSpec};
use rustix::io::Errno;
use rustix::mount::{UnmountFlags, unmount};
use rustix::process::Signal;
use tokio::time::{Instant, sleep, timeout};

use super::child::Child;
use super::command_line;
use super::folder::{CONFIG, Folder, SERVER_CREDENTIAL};
use super::plan::{DEFAULT_POOL, Group, Member, Plan};
use super::ports::{Addresses, Ports};
use crate::config::{self, DEFAULT_VOLUME};

const POLL: Duration = Duration::from_millis(20);
/// A server may have a journal to replay, on a busy machine.
const START_TIMEOUT: Duration = Duration::from_secs(120);
/// A rebuild that takes longer goes on after `ready`.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(15);
/// Longer than a client tries to flush to servers that are down.
const STOP_TIMEOUT: Duration = Duration::from_secs(30);
/// `kill` returns before its target has gone, and scripts run `dev start` straight after it.
const DYING_TIMEOUT: Duration = Duration::from_secs(3);

/// A dev cluster that this process runs.
pub struct Cluster {
    folder: Folder,
    plan: Plan,
    mount_point: Option<PathBuf>,
    /// How long the certificates that it issues are valid.
    pub lifetime: Duration,
    ports: Ports,
    children: Vec<Child>,
}

impl Cluster {
    pub fn new(folder: Folder, plan: Plan, mount_point: Option<PathBuf>, lifetime: Duration) -> Self {
        Self { folder, plan, mount_point, lifetime, ports: Ports::default(), children: Vec::new() }
    }

    /// Returns once every server and the mount are serving. Whatever the outcome, call `stop`.
    pub async fn start(&mut self, groups: usize, code: Code) -> Result<()> {
        let mount = self.mount_point.as_ref().map(|_| Member::Mount);
        self.assign_addresses(&[self.plan.servers(), Vec::from_iter(mount)].concat())?;
        self.folder.save_plan(&self.plan)?;
        self.renew()?;
        self.start_all(&self.plan.meta_servers()).await?;
        let shards =
            (1..self.plan.meta_shards).map(|shard| ShardAddresses { addresses: self.plan.peers(shard) });
        self.admin()?.set_shards(ShardList { shards: shards.collect() }).await?;
        let kept = self.kept_groups().await?;
        self.start_all(&servers_of(&kept)).await?;
        while self.plan.groups.len() < groups {
            self.add_group(DEFAULT_POOL, None, code).await?;
        }
        self.await_servers().await?;
        while !self.admin()?.status().await?.serving {
            sleep(10 * POLL).await;
        }
        let spec = VolumeSpec { name: DEFAULT_VOLUME.to_owned(), ..VolumeSpec::default() };
        match self.admin()?.create_volume(spec).await {
            Err(error) if error.code != tonic::Code::AlreadyExists => Err(error.into()),
            _ => self.start_all(mount.as_slice()).await,
        }
    }

    /// Waits until every server is up. A group need not become Ready: one that is rebuilding serves, and one that
    /// needs an administrator must let one in.
    async fn await_servers(&self) -> Result<()> {
        let ids: Vec<_> = self.kept_groups().await?.iter().map(|group| group.id).collect();
        let catch_up_deadline = Instant::now() + CATCH_UP_TIMEOUT;
        let is_started = |status: &ClusterStatus| {
            let has_standbys = status.meta.iter().all(|server| server.role() != MetaRole::Down)
                && status.shards == u32::from(self.plan.meta_shards);
            let is_done_waiting =
                ids.iter().all(|id| is_ready(status, *id)) || Instant::now() > catch_up_deadline;
            has_standbys
                && is_done_waiting
                && status.groups.iter().filter(|group| ids.contains(&group.id)).all(is_up)
        };
        let status = self.await_status(is_started).await?;
        let is_pending = |group: &GroupStatus| ids.contains(&group.id) && group.phase() == Phase::Pending;
        if status.restored || status.groups.iter().any(is_pending) {
            let config = self.folder.path.join(CONFIG);
            tracing::warn!("the cluster needs attention; see `cpfs --config {} status`", config.display());
        }
        Ok(())
    }

    pub async fn add_group(&mut self, pool: &str, capacity_bytes: Option<u64>, code: Code) -> Result<String> {
        // Asking again by the same name gives the same group, should we die before the plan is saved.
        let name = format!("dev-{}", self.plan.groups.len());
        let group = Group {
            id: self.admin()?.add_group_with_code(&name, pool, code).await?.id,
            capacity_bytes,
            code,
        };
        self.assign_addresses(&group.servers())?;
        self.plan.groups.push(group);
        self.folder.save_plan(&self.plan)?;
        self.start_all(&group.servers()).await?;
        self.await_status(|status| is_ready(status, group.id)).await?;
        Ok(format!("group {} is Ready", group.id))
    }

    pub async fn start_again(&mut self, name: &str) -> Result<String> {
        let servers = self.plan.servers();
        let server = *servers.iter().find(|server| server.to_string() == name).with_context(|| {
            let names: Vec<_> = servers.iter().map(Member::to_string).collect();
            format!("there is no server {name:?}; choose one of {}", names.join(", "))
        })?;
        let has_exited = self.await_exits(&[server], DYING_TIMEOUT).await;
        ensure!(
            has_exited,
            "{name} is already running; to stop it, kill the pid in {:?}",
            self.folder.pid_file(server)
        );
        self.reap();
        self.spawn(server)?;
        let meta = self.plan.shard_servers(if let Member::Meta { shard, .. } = server { shard } else { 0 });
        if self.among(&meta).count() * 2 > meta.len() {
            self.await_probes(&[server], "/readyz").await?;
            Ok(format!("{name} is ready"))
        } else {
            self.await_probes(&[server], "/healthz").await?;
            Ok(format!("{name} is running, and waits for a majority of the metadata servers"))
        }
    }

    /// Issues the servers' credential and the administrator's config. Those that use them notice.
    pub fn renew(&self) -> Result<()> {
        let authority = self.folder.authority()?;
        let issue = |identity| authority.issue(identity, SystemTime::now(), self.lifetime);
        self.folder.replace(SERVER_CREDENTIAL, issue(Identity::Server)?.pem())?;
        let config =
            Config { meta: self.plan.peers(0), volume: None, credential: issue(Identity::Administrator)? };
        self.folder.replace(CONFIG, &config.to_yaml())
    }

    /// Reports and forgets the children that have exited.
    pub fn reap(&mut self) {
        self.children.retain_mut(|child| {
            let exit = child.exit_status();
            if let Some(status) = exit {
                tracing::warn!("{}", child.describe_exit(status));
            }
            exit.is_none()
        });
    }

    /// Stops the mount first, since it needs the servers to flush. An error still leaves nothing running.
    pub async fn stop(mut self) -> Result<()> {
        self.children.retain_mut(Child::is_running);
        for child in &mut self.children {
            child.signal(Signal::CONT);
        }
        let mount = self.stop_all(&[Member::Mount]).await.and(self.clear_dead_mount());
        let mut data = self.stop_all(&self.plan.data_servers()).await;
        if data.is_err()
            && let Ok(Ok(kept)) = timeout(DYING_TIMEOUT, self.kept_groups()).await
        {
            data = self.stop_all(&servers_of(&kept)).await;
        }
        let meta = self.stop_all(&self.plan.meta_servers()).await;
        for server in self.plan.servers() {
            // A server that never started has none.
            let _ = fs::remove_file(self.folder.pid_file(server));
        }
        mount.and(data).and(meta)
    }

    /// The groups that have not been removed. The servers of the others are refused, and exit with an error.
    async fn kept_groups(&self) -> Result<Vec<Group>> {
        let known = self.admin()?.status().await?.groups;
        Ok(self
            .plan
            .groups
            .iter()
            .filter(|group| known.iter().any(|status| status.id == group.id))
            .copied()
            .collect())
    }

    async fn stop_all(&mut self, members: &[Member]) -> Result<()> {
        self.signal_all(members, Signal::TERM);
        self.await_exits(members, STOP_TIMEOUT).await;
        let outcome = self.check_exits(members);
        self.signal_all(members, Signal::KILL);
        self.await_exits(members, STOP_TIMEOUT).await;
        outcome
    }

    fn signal_all(&mut self, members: &[Member], signal: Signal) {
        for child in self.among(members) {
            child.signal(signal);
        }
    }

    /// Fails unless each of the processes has exited with success.
    fn check_exits(&mut self, members: &[Member]) -> Result<()> {
        for child in self.among(members) {
            match child.exit_status() {
                Some(status) if status.success() => {}
                Some(status) => bail!(child.describe_exit(status)),
                None => bail!("{} did not stop in time, and was killed; {}", child.member, child.see_log()),
            }
        }
        Ok(())
    }

    /// Unmounts what a killed client has left, which is a mount on which every call fails.
    fn clear_dead_mount(&self) -> Result<()> {
        match &self.mount_point {
            Some(path) if rustix::fs::statfs(path).err() == Some(Errno::NOTCONN) => {
                unmount(path, UnmountFlags::DETACH)
                    .map_err(|error| anyhow!("cannot unmount {path:?}: {error}; run `fusermount3 -uz` on it"))
            }
            _ => Ok(()),
        }
    }

    fn among(&mut self, members: &[Member]) -> impl Iterator<Item = &mut Child> {
        self.children.iter_mut().filter(|child| members.contains(&child.member))
    }

    fn admin(&self) -> Result<Admin> {
        config::admin(&config::load(&self.folder.path.join(CONFIG))?)
    }

    fn assign_addresses(&mut self, members: &[Member]) -> Result<()> {
        let before = |member: &Member| {
            let addresses = self.plan.addresses.get(&member.to_string());
            [addresses.and_then(|addresses| addresses.listen), addresses.map(|addresses| addresses.metrics)]
        };
        let before: Vec<_> = members.iter().flat_map(before).collect();
        for (member, [listen, metrics]) in members.iter().zip(self.ports.hold(&before)?.as_chunks().0) {
            let listen = if *member == Member::Mount { None } else { Some(*listen) };
            self.plan.addresses.insert(member.to_string(), Addresses { listen, metrics: *metrics });
        }
        Ok(())
    }

    fn spawn(&mut self, member: Member) -> Result<()> {
        let arguments =
            command_line::arguments(&self.folder, &self.plan, self.mount_point.as_deref(), member);
        let child = Child::spawn(&self.folder, member, &arguments, self.plan.addresses_of(member).metrics)?;
        let pid = child.pid();
        self.children.push(child);
        if member == Member::Mount { Ok(()) } else { self.folder.write_pid(member, pid) }
    }

    /// Starts some processes, and waits until they are ready.
    async fn start_all(&mut self, members: &[Member]) -> Result<()> {
        for member in members {
            self.spawn(*member)?;
        }
        self.await_probes(members, "/readyz").await
    }

    /// Waits until each process answers on a path. They are watched together,
    /// since one that exits may be what the others are waiting for.
    async fn await_probes(&mut self, members: &[Member], path: &str) -> Result<()> {
        let deadline = Instant::now() + START_TIMEOUT;
        let mut waiting = members.to_vec();
        while !waiting.is_empty() {
            sleep(POLL).await;
            for child in self.among(members) {
                if let Some(status) = child.exit_status() {
                    bail!(child.describe_exit(status));
                } else if waiting.contains(&child.member) {
                    ensure!(
                        Instant::now() < deadline,
                        "{} is not getting ready; {}",
                        child.member,
                        child.see_log()
                    );
                    if child.answers(path).await {
                        waiting.retain(|member| *member != child.member);
                    }
                }
            }
        }
        Ok(())
    }

    async fn await_status(&self, holds: impl Fn(&ClusterStatus) -> bool) -> Result<ClusterStatus> {
        let admin = self.admin()?;
        let deadline = Instant::now() + START_TIMEOUT;
        loop {
            let status = admin.status().await?;
            if holds(&status) {
                return Ok(status);
            }
            ensure!(
                Instant::now() < deadline,
                "the cluster is not getting Ready; see the logs in {:?}",
                self.folder.path
            );
            sleep(POLL).await;
        }
    }

    /// Returns whether they have all exited in time.
    async fn await_exits(&mut self, members: &[Member], limit: Duration) -> bool {
        let deadline = Instant::now() + limit;
        while self.among(members).any(Child::is_running) {
            if Instant::now() >= deadline {
                return false;
            }
            sleep(POLL).await;
        }
        true
    }
}

fn servers_of(groups: &[Group]) -> Vec<Member> {
    groups.iter().flat_map(|group| group.servers()).collect()
}

fn is_up(group: &GroupStatus) -> bool {
    group.phase() != Phase::Creating && group.servers.iter().all(|server| server.up)
}

fn is_ready(status: &ClusterStatus, id: u32) -> bool {
    status.groups.iter().any(|group| group.id == id && group.phase() == Phase::Ready)
}
