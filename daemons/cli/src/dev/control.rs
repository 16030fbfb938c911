//! How `dev start` and `dev add-group` reach `dev up`: a line of JSON each way, on a socket in DIR.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Error, Result, anyhow};
use cpfs_layout::Code;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::timeout;

use super::folder::{self, Folder};
use super::plan::code_text;

const SOCKET: &str = "dev.sock";
const LINE_LIMIT_BYTES: u64 = 1 << 20;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// What another command asks `dev up` to do.
#[derive(Serialize, Deserialize)]
pub enum Request {
    Start {
        server: String,
    },
    AddGroup {
        pool: String,
        capacity_bytes: Option<u64>,
        #[serde(default, with = "code_text")]
        code: Code,
    },
}

/// The text to show the user, on success or on failure.
type Reply = Result<String, String>;

pub async fn ask(dir: &Path, request: &Request) -> Result<String> {
    let exchange = async {
        let handle = File::open(dir)?;
        let mut stream = UnixStream::connect(short_path(&handle)).await?;
        send(&mut stream, request).await?;
        receive::<Reply>(&mut stream).await
    };
    let reply = exchange.await.map_err(|error| {
        anyhow!("no `dev up` answers in {dir:?}: {error}; run `cpfs dev up` there first, as the same user")
    })?;
    reply.map_err(Error::msg)
}

/// The socket on which `dev up` takes requests. Dropping it removes the file.
pub struct Listener {
    socket: UnixListener,
    path: PathBuf,
}

impl Listener {
    pub fn bind(folder: &Folder) -> Result<Self> {
        let path = folder.path.join(SOCKET);
        // The folder is locked, so a socket there is a dead one. If it stays, binding says why.
        let _ = fs::remove_file(&path);
        let socket =
            UnixListener::bind(short_path(&folder.handle)).map_err(|error| folder::unusable(&path, error))?;
        Ok(Self { socket, path })
    }

    pub async fn accept(&self) -> io::Result<UnixStream> {
        Ok(self.socket.accept().await?.0)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

pub async fn answer(
    mut stream: UnixStream,
    act: impl AsyncFnOnce(Request) -> Result<String>,
) -> io::Result<()> {
    let request = timeout(REQUEST_TIMEOUT, receive(&mut stream)).await??;
    let reply: Reply = act(request).await.map_err(|error| error.to_string());
    send(&mut stream, &reply).await
}

/// The socket's path through the directory's descriptor. A socket's path may be only 107 bytes long, and
/// DIR's may be longer.
fn short_path(dir: &File) -> String {
    format!("/proc/self/fd/{}/{SOCKET}", dir.as_raw_fd())
}

async fn send(stream: &mut UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(format!("{}\n", serde_json::to_string(message)?).as_bytes()).await
}

async fn receive<Message: DeserializeOwned>(stream: &mut UnixStream) -> io::Result<Message> {
    let line = BufReader::new(stream.take(LINE_LIMIT_BYTES)).lines().next_line().await?;
    Ok(serde_json::from_str(&line.ok_or(io::ErrorKind::UnexpectedEof)?)?)
}
