//! Mutual TLS over a TCP connection.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use cpfs_layout::InodeNumber;
use rustls::pki_types::ServerName;
use rustls::{CertificateError, CommonState};
use tokio::io::{AsyncRead, BufReader, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep, timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::admission::{Admission, Slot};
use super::host::Connection;
use crate::pki::{CertificateInfo, Credential, Identity, SERVER_NAME};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// Time to tell a caller that its connection is one too many.
const EXCESS_LIFETIME: Duration = Duration::from_secs(1);
/// rustls would read 4 KiB with each system call.
const READ_BYTES: usize = 64 << 10;
const WRITE_BYTES: usize = 128 << 10;

/// Makes the caller's handshake. The peer must be a server of our own cluster.
pub(super) async fn connect(stream: TcpStream, own: &Credential) -> io::Result<Connection> {
    if own.info.expires < SystemTime::now() {
        return Err(io::Error::other("our own credential has expired; get a new one"));
    }
    let address = stream.peer_addr().ok();
    let name = ServerName::try_from(SERVER_NAME).map_err(io::Error::other)?;
    let handshake =
        TlsConnector::from(own.as_caller.clone()).connect(name, BufReader::with_capacity(READ_BYTES, stream));
    let mut stream = timeout(HANDSHAKE_TIMEOUT, handshake).await?.map_err(explained)?;
    stream.get_mut().1.set_buffer_limit(Some(WRITE_BYTES));
    let identity = peer_of(stream.get_ref().1, own)?.identity;
    let (reader, writer) = tokio::io::split(stream);
    if identity != Identity::Server {
        return Err(io::Error::other("its certificate is not a server's"));
    }
    Ok(Connection {
        reader: Box::new(reader),
        writer: Box::new(writer),
        peer: address,
        identity,
        is_excess: false,
    })
}

/// Makes the server's handshake. A client's connection takes a slot, or is marked as excess.
pub(super) async fn accept(
    stream: TcpStream,
    own: &Credential,
    admission: &Arc<Admission>,
) -> io::Result<Connection> {
    let address = stream.peer_addr().ok();
    let handshake =
        TlsAcceptor::from(own.as_server.clone()).accept(BufReader::with_capacity(READ_BYTES, stream));
    let mut stream = timeout(HANDSHAKE_TIMEOUT, handshake).await?.map_err(explained)?;
    stream.get_mut().1.set_buffer_limit(Some(WRITE_BYTES));
    let CertificateInfo { identity, expires, .. } = peer_of(stream.get_ref().1, own)?;
    let (reader, writer) = tokio::io::split(stream);
    let mut slot = None;
    let mut is_excess = false;
    if let Identity::Client { root, .. } = identity {
        slot = admission.admit(InodeNumber(root));
        is_excess = slot.is_none();
    }
    let lifetime = if is_excess {
        EXCESS_LIFETIME
    } else {
        expires.duration_since(SystemTime::now()).unwrap_or_default()
    };
    let reader = Expiring { reader, end: Box::pin(sleep(lifetime)), _slot: slot };
    Ok(Connection { reader: Box::new(reader), writer: Box::new(writer), peer: address, identity, is_excess })
}

/// What the peer's certificate says, if it is of our own realm.
fn peer_of(connection: &CommonState, own: &Credential) -> io::Result<CertificateInfo> {
    let peer = connection.peer_certificates().and_then(|chain| CertificateInfo::of(chain.first()?));
    peer.filter(|peer| peer.realm == own.info.realm)
        .ok_or_else(|| io::Error::other("its certificate is for another cluster"))
}

/// Rewords the handshake's error if the peer's CA is unknown.
fn explained(error: io::Error) -> io::Error {
    let Some(rustls::Error::InvalidCertificate(fault)) =
        error.get_ref().and_then(|cause| cause.downcast_ref())
    else {
        return error;
    };
    match fault {
        CertificateError::UnknownIssuer => {
            io::Error::other("its certificate is from another CA than our credential trusts")
        }
        _ => error,
    }
}

/// A reader that fails after a deadline, so that a connection does not outlive the certificate that it was
/// made with.
struct Expiring<Reader> {
    reader: Reader,
    end: Pin<Box<Sleep>>,
    _slot: Option<Slot>,
}

impl<Reader: AsyncRead + Unpin> AsyncRead for Expiring<Reader> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match self.end.as_mut().poll(context) {
            Poll::Ready(()) => {
                Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, "the connection's time is over")))
            }
            Poll::Pending => Pin::new(&mut self.reader).poll_read(context, buffer),
        }
    }
}
