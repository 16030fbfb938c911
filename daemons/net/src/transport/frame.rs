//! The data protocol's frames: a prost header, then a raw payload.
//!
//! A frame starts with `CPF`, the protocol's version, and the two lengths as little-endian `u32`s.

use std::io::{self, IoSlice};
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::timeout;

const MAGIC: &[u8; 3] = b"CPF";
const VERSION: u8 = 1;
const PREFIX_BYTES: usize = 12;
/// The most that a header and its payload may take together.
pub const FRAME_BYTES: usize = 16 << 20;
const FRAMES_PER_WRITE: usize = 64;

/// A frame ready to be sent.
pub struct Outgoing(Vec<Bytes>);

impl Outgoing {
    pub fn new(header: &impl Message, payload: &[Bytes]) -> Self {
        let header_length = header.encoded_len();
        let mut head = Vec::with_capacity(PREFIX_BYTES + header_length);
        head.put_slice(MAGIC);
        head.put_u8(VERSION);
        head.put_u32_le(header_length as u32);
        head.put_u32_le(payload.iter().map(Bytes::len).sum::<usize>() as u32);
        header.encode(&mut head).expect("a Vec grows as needed");
        let payload = payload.iter().filter(|chunk| !chunk.is_empty()).cloned();
        Self(std::iter::once(head.into()).chain(payload).collect())
    }
}

impl AsRef<[Bytes]> for Outgoing {
    fn as_ref(&self) -> &[Bytes] {
        &self.0
    }
}

/// Sends frames until the channel closes. Those that are waiting go in one write. It fails if the peer leaves
/// them unread for longer than `write_timeout`.
pub async fn send_all(
    writer: &mut (impl AsyncWrite + Unpin),
    mut frames: mpsc::UnboundedReceiver<impl AsRef<[Bytes]>>,
    write_timeout: Duration,
) -> io::Result<()> {
    let mut batch = Vec::new();
    while frames.recv_many(&mut batch, FRAMES_PER_WRITE).await > 0 {
        let slices = batch.iter().flat_map(AsRef::as_ref).map(|chunk| IoSlice::new(chunk)).collect();
        timeout(write_timeout, send(writer, slices)).await??;
        batch.clear();
    }
    Ok(())
}

async fn send(writer: &mut (impl AsyncWrite + Unpin), mut slices: Vec<IoSlice<'_>>) -> io::Result<()> {
    let mut unsent = &mut slices[..];
    while !unsent.is_empty() {
        match writer.write_vectored(unsent).await? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            sent => IoSlice::advance_slices(&mut unsent, sent),
        }
    }
    writer.flush().await
}

/// A reader of the frames that come in on a connection.
pub struct Frames<Reader> {
    reader: Reader,
    header_bytes: usize,
}

fn invalid(reason: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason)
}

impl<Reader: AsyncRead + Unpin> Frames<Reader> {
    /// `header_bytes` is the most that a header may take.
    pub fn new(reader: Reader, header_bytes: usize) -> Self {
        Self { reader, header_bytes }
    }

    /// The next frame's header, and the length of its payload, which must be read next. `None` at the end.
    pub async fn header<Header: Message + Default>(&mut self) -> io::Result<Option<(Header, usize)>> {
        let mut prefix = [0; PREFIX_BYTES];
        match self.reader.read_exact(&mut prefix).await {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
            read => read?,
        };
        let Some(mut prefix) = prefix.strip_prefix(MAGIC) else {
            return Err(invalid("the peer does not speak the CPFS data protocol".to_owned()));
        };
        let version = prefix.get_u8();
        let header = prefix.get_u32_le() as usize;
        let payload = prefix.get_u32_le() as usize;
        if version != VERSION {
            return Err(invalid(format!(
                "the peer speaks version {version} of the data protocol, not {VERSION}"
            )));
        } else if header.saturating_add(payload) > FRAME_BYTES {
            return Err(invalid(format!("a frame is over the limit of {FRAME_BYTES} bytes")));
        } else if header > self.header_bytes {
            return Err(invalid(format!(
                "a frame's header is over the limit of {} bytes",
                self.header_bytes
            )));
        }
        let header =
            Header::decode(self.payload(header).await?).map_err(|error| invalid(error.to_string()))?;
        Ok(Some((header, payload)))
    }

    pub async fn payload(&mut self, length: usize) -> io::Result<Bytes> {
        let mut bytes = Vec::with_capacity(length).limit(length);
        while bytes.has_remaining_mut() {
            if self.reader.read_buf(&mut bytes).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(bytes.into_inner().into())
    }

    /// The next frame's header and payload. `None` at the end.
    pub async fn next<Header: Message + Default>(&mut self) -> io::Result<Option<(Header, Bytes)>> {
        let Some((header, length)) = self.header().await? else { return Ok(None) };
        Ok(Some((header, self.payload(length).await?)))
    }
}

#[cfg(test)]
mod tests {
    use cpfs_proto::DataRequest;
    use futures::FutureExt;

    use super::*;

    fn decode(bytes: &[u8]) -> io::Result<Option<(DataRequest, Bytes)>> {
        Frames::new(bytes, 100).next().now_or_never().unwrap()
    }

    #[test]
    fn a_frame_decodes_only_once_it_is_whole() {
        let header = DataRequest { id: 7, ..Default::default() };
        let wire = Outgoing::new(&header, &["ab".into(), "".into(), "c".into()]).0.concat();
        assert_eq!(decode(&wire).unwrap(), Some((header, "abc".into())));
        assert!((0..wire.len()).all(|length| !matches!(decode(&wire[..length]), Ok(Some(_)))));
    }

    #[test]
    fn strangers_newer_versions_and_huge_frames_are_refused_from_the_prefix() {
        let refusal = |bytes: &[u8]| decode(bytes).unwrap_err().to_string();
        assert!(refusal(b"GET / HTTP/1.1").contains("does not speak"));
        assert!(refusal(b"CPF\x02\0\0\0\0\0\0\0\0").contains("version 2"));
        assert!(refusal(b"CPF\x01\0\0\0\0\xff\xff\xff\xff").contains("over the limit"));
        assert!(refusal(b"CPF\x01\xff\0\0\0\0\0\0\0").contains("header is over the limit"));
    }
}
