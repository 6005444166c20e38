//! `sensor_msgs/CameraInfo`, `Image` and `CompressedImage`.

use super::wire::text;
use crate::camera::{CameraInfo, EncodedImage};
use crate::geometry::Timestamp;
use crate::input::error::Fault;
use crate::input::message::{Form, Message};

pub(in crate::input) fn parse_info(mut message: Message) -> Result<CameraInfo, Fault> {
    if let Form::CameraInfo(info) = message.form {
        return Ok(info.clone());
    }
    let mut wire = message.whole()?;
    let frame = wire.header()?.frame();
    let (height, width) = (wire.u32()? as usize, wire.u32()? as usize);
    let model = text(wire.string()?);
    let coefficients =
        (0..wire.u32()?).map(|_| wire.f64s().map(|[value]| value)).collect::<Result<_, _>>()?;
    let (matrix, _rectification, projection) = (wire.f64s()?, wire.f64s::<9>()?, wire.f64s()?);
    let size = (width > 0 && height > 0).then_some([width, height]);
    Ok(CameraInfo { frame, size, model, coefficients, matrix, projection })
}

/// The picture, and its header's stamp.
pub(in crate::input) fn parse_image(
    message: &mut Message,
    is_compressed: bool,
) -> Result<(Timestamp, EncodedImage), Fault> {
    if let Form::Picture(file) = message.form {
        return Ok((message.recorded, EncodedImage::Compressed(file.into())));
    }
    let mut wire = message.whole()?;
    let stamp = wire.header()?.stamp;
    if is_compressed {
        let _format = wire.string()?;
        return Ok((stamp, EncodedImage::Compressed(wire.counted()?.into())));
    }
    let (height, width) = (wire.u32()? as usize, wire.u32()? as usize);
    let (encoding, _is_big_endian, step) = (text(wire.string()?), wire.u8()?, wire.u32()? as usize);
    Ok((stamp, EncodedImage::Raw { encoding, size: [width, height], step, data: wire.counted()?.into() }))
}
