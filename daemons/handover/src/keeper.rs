//! Holding a connection's descriptor, and passing it on.

use std::fs;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, recvmsg, sendmsg,
};
use tokio::io::Interest;
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::connection::Connection;
use crate::process::Process;
use crate::state_dir::{StateDir, if_present};

const ASK_TIMEOUT: Duration = Duration::from_secs(2);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A holder of a connection's descriptor, which gives it to whoever asks. The connection lasts at least as long
/// as this does.
pub struct Keeper {
    dir: StateDir,
    connection: Connection,
    device: Arc<OwnedFd>,
    socket: PathBuf,
    _giving: AbortOnDropHandle<()>,
}

impl Keeper {
    pub fn new(dir: &StateDir, connection: Connection, device: OwnedFd) -> io::Result<Self> {
        let Process { id, started } = Process::this()?;
        let socket = dir.path().join(format!("{id}-{started}.sock"));
        if_present(fs::remove_file(&socket))?;
        let listener = UnixListener::bind(&socket)?;
        let device = Arc::new(device);
        let giving = tokio::spawn(give(listener, serde_json::to_vec(&connection)?, device.clone()));
        Ok(Self { dir: dir.clone(), connection, device, socket, _giving: AbortOnDropHandle::new(giving) })
    }

    /// Keeps the directory's connection, if it has one that is worth keeping.
    pub async fn acquire(dir: &StateDir) -> io::Result<Option<Self>> {
        let Some((connection, device)) = fetch(dir).await? else { return Ok(None) };
        Ok(Some(Self::new(dir, connection, device)?))
    }

    /// Whether the connection is still worth keeping: it has been neither unmounted nor given up.
    pub fn is_current(&self) -> bool {
        is_connected(&self.device) && !self.dir.connection().is_ok_and(|now| now != Some(self.connection))
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        // If the socket stays, the next to look for keepers removes it.
        fs::remove_file(&self.socket).ok();
    }
}

fn is_connected(device: &OwnedFd) -> bool {
    let mut polled = [PollFd::new(device, PollFlags::empty())];
    poll(&mut polled, Some(&Timespec::default())).is_err() || !polled[0].revents().contains(PollFlags::ERR)
}

/// Sends the descriptor to each process that connects. `label` is the connection's record, as JSON.
async fn give(listener: UnixListener, label: Vec<u8>, device: Arc<OwnedFd>) {
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let devices = [device.as_fd()];
        let mut room = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut extra = SendAncillaryBuffer::new(&mut room);
        extra.push(SendAncillaryMessage::ScmRights(&devices));
        // If this fails, whoever asked has gone, or will ask again.
        sendmsg(&stream, &[IoSlice::new(&label)], &mut extra, SendFlags::NOSIGNAL).ok();
    }
}

/// Gets the directory's live connection from any keeper. An error means that one may yet have it.
pub async fn fetch(dir: &StateDir) -> io::Result<Option<(Connection, OwnedFd)>> {
    let Some(connection) = dir.connection()?.filter(Connection::can_be_handed_over) else { return Ok(None) };
    let mut asked = JoinSet::new();
    let mut outcome = Ok(None);
    for entry in fs::read_dir(dir.path())? {
        let socket = entry?.path();
        let Some(keeper) = keeper_of(&socket) else { continue };
        if keeper.is_running() {
            asked.spawn(timeout(ASK_TIMEOUT, ask(socket)));
        } else {
            if_present(fs::remove_file(socket))?;
        }
    }
    while let Some(answer) = asked.join_next().await {
        match answer?.unwrap_or_else(|_| Err(io::Error::other("a keeper of the mount does not answer"))) {
            Ok((given, device)) if given == connection && is_connected(&device) => {
                return Ok(Some((given, device)));
            }
            Ok(_) => {}
            Err(error) => outcome = Err(error),
        }
    }
    outcome
}

/// The process that a socket is named after, or `None` for any other file.
fn keeper_of(socket: &Path) -> Option<Process> {
    let (id, started) = socket.file_name()?.to_str()?.strip_suffix(".sock")?.split_once('-')?;
    Some(Process { id: id.parse().ok()?, started: started.parse().ok()? })
}

async fn ask(socket: PathBuf) -> io::Result<(Connection, OwnedFd)> {
    let stream = UnixStream::connect(socket).await?;
    let receive = || {
        let mut label = [0; 1024];
        let mut room = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut extra = RecvAncillaryBuffer::new(&mut room);
        let received =
            recvmsg(&stream, &mut [IoSliceMut::new(&mut label)], &mut extra, RecvFlags::CMSG_CLOEXEC)?;
        let device = extra.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut devices) => devices.next(),
            _ => None,
        });
        let device = device.ok_or_else(|| io::Error::other("a keeper of the mount sent no descriptor"))?;
        Ok((serde_json::from_slice(&label[..received.bytes])?, device))
    };
    stream.async_io(Interest::READABLE, receive).await
}
