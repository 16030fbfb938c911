//! Joins a client to the kernel through a FUSE *session*, which is fuser's end of a connection.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use cpfs_client::Client;
use cpfs_handover::Connection;
use fuser::{Config, MountOption, Session, SessionACL};

use super::{handover_session, tick};
use crate::calls::{Control, Handshake, WaitingCalls};
use crate::error::Error;
use crate::kernel::KernelCaches;
use crate::operations::{Adapter, StaleNames};
use crate::options::Options;
use crate::terms::{Numbering, Terms};

/// Handlers never block, so threads help only with copying data.
const MOST_THREADS: usize = 4;

/// A client and the parts that serve it to the kernel. It gets one session, from `make` or from `take_over`.
pub struct Mount {
    client: Arc<Client>,
    kernel: Arc<KernelCaches>,
    numbering: Numbering,
    control: Arc<Control>,
    stale_names: Arc<StaleNames>,
}

impl Mount {
    /// `kernel` is the one that the client was given.
    pub fn new(client: Arc<Client>, kernel: Arc<KernelCaches>, terms: Terms) -> Self {
        let numbering = Numbering::new(terms, &client);
        Self { client, kernel, numbering, control: Arc::default(), stale_names: Arc::default() }
    }

    /// Mounts on `options.path`, with a new connection.
    pub async fn make(&self, options: &Options) -> Result<Session<Adapter>, Error> {
        let waiting = Arc::new(WaitingCalls::default());
        let adapter = self.adapter(waiting.clone());
        let config = config(options);
        let path = options.path.clone();
        let session = tokio::task::spawn_blocking(move || Session::new(adapter, path, &config)).await;
        let one_line = |error: io::Error| error.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
        let session = session
            .map_err(io::Error::other)
            .flatten()
            .map_err(|error| Error::Mount(options.path.clone(), one_line(error)))?;
        self.connect(&session, options, waiting)?;
        Ok(session)
    }

    /// Continues a predecessor's connection.
    pub async fn take_over(
        &self,
        options: &Options,
        connection: &Connection,
        device: &OwnedFd,
    ) -> Result<Session<Adapter>, Error> {
        let waiting = Arc::new(WaitingCalls::default());
        let adapter = self.adapter(waiting.clone());
        let session = handover_session::open(adapter, config(options), connection, device)
            .map_err(|error| Error::Failed(options.path.clone(), error))?;
        self.connect(&session, options, waiting)?;
        self.client.resume().await;
        self.stale_names.note_handover();
        Ok(session)
    }

    /// What the kernel said when the session was made.
    pub fn handshake(&self) -> Handshake {
        self.control.handshake()
    }

    /// Makes what was written durable, stops taking calls, and ends the process.
    pub async fn hand_over(&self) {
        // A call that is dropped is answered with an error, so nothing may be unwound.
        let exit = || std::process::exit(0);
        self.client.leave(|| self.control.stop_calls(), exit).await;
    }

    /// Makes what was written durable, and ends the client's session with the servers.
    pub async fn close(&self) -> Result<(), Error> {
        Ok(self.client.close().await?)
    }

    fn adapter(&self, waiting: Arc<WaitingCalls>) -> Adapter {
        Adapter::new(
            self.client.clone(),
            self.kernel.clone(),
            self.numbering,
            self.control.clone(),
            self.stale_names.clone(),
            waiting,
        )
    }

    /// Lets the client reach the kernel's caches, and starts the mount's ticks.
    fn connect(
        &self,
        session: &Session<Adapter>,
        options: &Options,
        waiting: Arc<WaitingCalls>,
    ) -> Result<(), Error> {
        self.kernel
            .connect(session, self.numbering, options.path.clone())
            .map_err(|error| Error::Failed(options.path.clone(), error))?;
        tokio::spawn(tick::run(options.clone(), self.client.clone(), waiting));
        Ok(())
    }
}

fn config(options: &Options) -> Config {
    let mut config = Config::default();
    config.acl = SessionACL::All;
    config.n_threads = Some(
        std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, MOST_THREADS)),
    );
    config.mount_options = vec![
        MountOption::FSName(options.volume.clone()),
        MountOption::CUSTOM("subtype=cpfs".to_owned()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
        if options.read_only { MountOption::RO } else { MountOption::RW },
        if options.allow_suid { MountOption::Suid } else { MountOption::NoSuid },
        if options.allow_devices { MountOption::Dev } else { MountOption::NoDev },
    ];
    config
}
