//! The data protocol's frames: a prost header, then a raw payload that is never copied to be sent.
//!
//! A frame starts with `CPF`, the protocol's version, and the two lengths as little-endian `u32`s.

use std::io::{self, IoSlice};
use std::marker::PhantomData;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use prost::Message;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio_util::codec::{Decoder, FramedRead};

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

/// Sends frames until the channel closes, those that are waiting together in one system call.
pub async fn send_all(
    mut writer: impl AsyncWrite + Unpin,
    mut frames: mpsc::UnboundedReceiver<impl AsRef<[Bytes]>>,
) -> io::Result<()> {
    let mut batch = Vec::new();
    while frames.recv_many(&mut batch, FRAMES_PER_WRITE).await > 0 {
        let mut slices: Vec<_> =
            batch.iter().flat_map(AsRef::as_ref).map(|chunk| IoSlice::new(chunk)).collect();
        let mut unsent = &mut slices[..];
        while !unsent.is_empty() {
            match writer.write_vectored(unsent).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                sent => IoSlice::advance_slices(&mut unsent, sent),
            }
        }
        batch.clear();
    }
    Ok(())
}

pub fn receive<Header: Message + Default, Reader: AsyncRead>(
    reader: Reader,
) -> FramedRead<Reader, Codec<Header>> {
    FramedRead::with_capacity(reader, Codec(PhantomData), 16 << 10)
}

pub struct Codec<Header>(PhantomData<fn() -> Header>);

impl<Header: Message + Default> Decoder for Codec<Header> {
    type Item = (Header, Bytes);
    type Error = io::Error;

    fn decode(&mut self, buffer: &mut BytesMut) -> io::Result<Option<Self::Item>> {
        let invalid = |reason: String| io::Error::new(io::ErrorKind::InvalidData, reason);
        let Some(prefix) = buffer.get(..PREFIX_BYTES) else { return Ok(None) };
        let Some(mut prefix) = prefix.strip_prefix(MAGIC) else {
            return Err(invalid("the peer does not speak the CPFS data protocol".to_owned()));
        };
        let (version, header, payload) =
            (prefix.get_u8(), prefix.get_u32_le() as usize, prefix.get_u32_le() as usize);
        if version != VERSION {
            return Err(invalid(format!(
                "the peer speaks version {version} of the data protocol, not {VERSION}"
            )));
        }
        if header.saturating_add(payload) > FRAME_BYTES {
            return Err(invalid(format!("a frame is over the limit of {FRAME_BYTES} bytes")));
        }
        if let Some(missing @ 1..) = (PREFIX_BYTES + header + payload).checked_sub(buffer.len()) {
            buffer.reserve(missing);
            return Ok(None);
        }
        buffer.advance(PREFIX_BYTES);
        let header =
            Header::decode(buffer.split_to(header).freeze()).map_err(|error| invalid(error.to_string()))?;
        Ok(Some((header, buffer.split_to(payload).freeze())))
    }
}

#[cfg(test)]
mod tests {
    use cpfs_proto::DataRequest;
    use proptest::prelude::*;

    use super::*;

    fn decode(bytes: &[u8]) -> io::Result<Option<(DataRequest, Bytes)>> {
        Codec(PhantomData).decode(&mut BytesMut::from(bytes))
    }

    #[test]
    fn a_frame_decodes_only_once_it_is_whole() {
        let header = DataRequest { id: 7, ..Default::default() };
        let wire = Outgoing::new(&header, &["ab".into(), "".into(), "c".into()]).0.concat();
        assert_eq!(decode(&wire).unwrap(), Some((header, "abc".into())));
        assert!((0..wire.len()).all(|length| decode(&wire[..length]).unwrap().is_none()));
    }

    #[test]
    fn strangers_newer_versions_and_huge_frames_are_refused_from_the_prefix() {
        let refusal = |bytes: &[u8]| decode(bytes).unwrap_err().to_string();
        assert!(refusal(b"GET / HTTP/1.1").contains("does not speak"));
        assert!(refusal(b"CPF\x02\0\0\0\0\0\0\0\0").contains("version 2"));
        assert!(refusal(b"CPF\x01\0\0\0\0\xff\xff\xff\xff").contains("over the limit"));
    }

    proptest! {
        #[test]
        fn any_header_is_decoded_or_refused(header: Vec<u8>) {
            let wire = [b"CPF\x01", &(header.len() as u32).to_le_bytes()[..], &[0; 4], &header].concat();
            prop_assert!(!matches!(decode(&wire), Ok(None)));
        }
    }
}
