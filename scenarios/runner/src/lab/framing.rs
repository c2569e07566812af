//! Cuts the stream of a Diameter link into messages.

use std::io;

use bytes::{Bytes, BytesMut};
use panalab_common::diameter::frame_length;
use tokio_util::codec::Decoder;

#[derive(Default)]
pub struct DiameterCodec {
    is_opaque: bool,
}

pub enum Frame {
    Message(Bytes),
    /// Bytes that are not Diameter, such as TLS. All that follows them is opaque too.
    Opaque(Bytes),
}

impl Decoder for DiameterCodec {
    type Item = Frame;
    type Error = io::Error;

    fn decode(&mut self, buffer: &mut BytesMut) -> io::Result<Option<Frame>> {
        Ok(match frame_length(buffer) {
            _ if buffer.is_empty() => None,
            Ok(length) if !self.is_opaque => length
                .filter(|length| *length <= buffer.len())
                .map(|length| Frame::Message(buffer.split_to(length).freeze())),
            _ => {
                self.is_opaque = true;
                Some(Frame::Opaque(buffer.split().freeze()))
            }
        })
    }
}
