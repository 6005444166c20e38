//! From the encodings that cameras use to red, green and blue.

use std::io::Cursor;

use zune_jpeg::JpegDecoder;
use zune_jpeg::zune_core::colorspace::ColorSpace;
use zune_jpeg::zune_core::options::DecoderOptions;

/// Larger pictures are thinned. A pixel is then still smaller than a point of the cloud, 20 m away.
const MOST_PIXELS: usize = 600_000;
/// No picture is wider or higher.
const MOST_SIDE: usize = 1 << 13;

#[derive(Debug, Clone)]
pub(crate) enum EncodedImage {
    /// Pixels as in `sensor_msgs/Image`. `step` is the bytes of a row.
    Raw { encoding: String, size: [usize; 2], step: usize, data: Vec<u8> },
    /// A JPEG or PNG file.
    Compressed(Vec<u8>),
}

#[derive(Debug)]
pub(crate) struct Image {
    /// The width and height before thinning.
    pub full_size: [usize; 2],
    /// Every `stride`th column and row are kept.
    stride: usize,
    width: usize,
    pixels: Vec<[u8; 3]>,
}

/// Where a pixel's channels lie among the bytes.
#[derive(Clone, Copy)]
enum Layout {
    /// The bytes of a pixel, and the places of red, green and blue in them.
    Channels(usize, [usize; 3]),
    /// The place of red in each square of four pixels, by rows.
    Bayer(usize),
    /// The places of the first brightness, of U and of V in each pair of pixels.
    Yuv422([usize; 3]),
}

impl Layout {
    fn named(encoding: &str) -> Option<Self> {
        Some(match encoding.to_lowercase().as_str() {
            "rgb8" => Self::Channels(3, [0, 1, 2]),
            "bgr8" | "8uc3" => Self::Channels(3, [2, 1, 0]),
            "rgba8" => Self::Channels(4, [0, 1, 2]),
            "bgra8" | "8uc4" => Self::Channels(4, [2, 1, 0]),
            "mono8" | "8uc1" => Self::Channels(1, [0; 3]),
            "bayer_rggb8" => Self::Bayer(0),
            "bayer_grbg8" => Self::Bayer(1),
            "bayer_gbrg8" => Self::Bayer(2),
            "bayer_bggr8" => Self::Bayer(3),
            "yuv422" | "uyvy" => Self::Yuv422([1, 0, 2]),
            "yuv422_yuy2" | "yuyv" => Self::Yuv422([0, 1, 3]),
            _ => return None,
        })
    }

    /// `None` if `data` is too short.
    fn pixel(self, data: &[u8], step: usize, [column, row]: [usize; 2]) -> Option<[u8; 3]> {
        let byte = |column: usize, row: usize| data.get(row.checked_mul(step)?.checked_add(column)?).copied();
        let each = |[a, b, c]: [Option<u8>; 3]| Some([a?, b?, c?]);
        match self {
            Self::Channels(size, places) => each(places.map(|place| byte(size * column + place, row))),
            Self::Bayer(red) => each(
                [red, red ^ 1, red ^ 3]
                    .map(|place| byte(column / 2 * 2 + place % 2, row / 2 * 2 + place / 2)),
            ),
            Self::Yuv422([y, u, v]) => {
                let places = [y + 2 * (column % 2), u, v];
                let [y, u, v] = each(places.map(|place| byte(column / 2 * 4 + place, row)))?.map(f32::from);
                // ITU-R BT.601, in its studio range.
                let (y, u, v) = (1.164 * (y - 16.0), u - 128.0, v - 128.0);
                Some(
                    [y + 1.596 * v, y - 0.392 * u - 0.813 * v, y + 2.017 * u]
                        .map(|value| value.round() as u8),
                )
            }
        }
    }
}

impl EncodedImage {
    /// The error says what is wrong with the picture.
    pub fn decode(&self) -> Result<Image, String> {
        match self {
            Self::Raw { encoding, size, step, data } => {
                let layout = Layout::named(encoding)
                    .ok_or(format!("its encoding, {encoding}, is not one of colours"))?;
                Image::of(layout, *size, *step, data)
            }
            Self::Compressed(file) if file.starts_with(b"\x89PNG") => decode_png(file),
            Self::Compressed(file) => decode_jpeg(file),
        }
    }
}

fn decode_jpeg(file: &[u8]) -> Result<Image, String> {
    let options = DecoderOptions::default().set_max_width(MOST_SIDE).set_max_height(MOST_SIDE);
    let mut decoder =
        JpegDecoder::new_with_options(Cursor::new(file), options.jpeg_set_out_colorspace(ColorSpace::RGB));
    let data = decoder.decode().map_err(|_| "it is neither a whole JPEG nor a PNG file")?;
    let (width, height) = decoder.dimensions().unwrap_or_default();
    Image::of_rows(data.len() / (width * height).max(1), [width, height], &data)
}

fn decode_png(file: &[u8]) -> Result<Image, String> {
    let damaged = |error: png::DecodingError| format!("its PNG file cannot be read: {error}");
    let mut decoder = png::Decoder::new(Cursor::new(file));
    decoder.set_transformations(png::Transformations::normalize_to_color8());
    let mut reader = decoder.read_info().map_err(damaged)?;
    let bytes = reader.output_buffer_size().filter(|&bytes| bytes <= 4 * MOST_SIDE * MOST_SIDE);
    let mut data = vec![0; bytes.ok_or("it is too large")?];
    let frame = reader.next_frame(&mut data).map_err(damaged)?;
    Image::of_rows(frame.color_type.samples(), [frame.width as usize, frame.height as usize], &data)
}

impl Image {
    /// From unpadded rows of grey or of red, green and blue, with or without a last channel for opacity.
    fn of_rows(channels: usize, size: [usize; 2], data: &[u8]) -> Result<Self, String> {
        let places = if channels < 3 { [0; 3] } else { [0, 1, 2] };
        Self::of(Layout::Channels(channels, places), size, channels * size[0], data)
    }

    fn of(layout: Layout, [width, height]: [usize; 2], step: usize, data: &[u8]) -> Result<Self, String> {
        if ![width, height].iter().all(|side| (1..=MOST_SIDE).contains(side)) {
            return Err(format!("it has {width} by {height} pixels"));
        }
        let stride = ((width * height) as f64 / MOST_PIXELS as f64).sqrt().ceil() as usize;
        let places = (0..height)
            .step_by(stride)
            .flat_map(|row| (0..width).step_by(stride).map(move |column| [column, row]));
        let pixels: Option<Vec<_>> = places.map(|place| layout.pixel(data, step, place)).collect();
        let pixels = pixels.ok_or("it has fewer bytes than its size needs")?;
        Ok(Self { full_size: [width, height], stride, width: width.div_ceil(stride), pixels })
    }

    /// The pixel at these shares of the width and the height, from 0 to 1.
    pub fn at(&self, shares: [f64; 2]) -> [u8; 3] {
        let kept = |axis: usize| {
            let index = (shares[axis] * self.full_size[axis] as f64 - 0.5) / self.stride as f64;
            (index.round() as usize).min((self.full_size[axis] - 1) / self.stride)
        };
        self.pixels[kept(1) * self.width + kept(0)]
    }

    pub fn is_grey(&self) -> bool {
        self.pixels.iter().all(|[red, green, blue]| red == green && green == blue)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn raw(encoding: &str, step: usize, data: &[u8]) -> Result<Image, String> {
        EncodedImage::Raw { encoding: encoding.into(), size: [2, 2], step, data: data.into() }.decode()
    }

    #[test]
    fn each_encoding_gives_red_green_and_blue() {
        let last = |encoding, step, data: &[u8]| raw(encoding, step, data).unwrap().at([0.9, 0.9]);
        assert_eq!(last("bgr8", 7, &[0, 0, 0, 0, 0, 0, 9, 0, 0, 0, 3, 2, 1]), [1, 2, 3]);
        assert_eq!(last("bayer_gbrg8", 2, &[2, 3, 1, 2]), [1, 2, 3]);
        assert_eq!(last("yuv422", 4, &[0, 0, 0, 0, 90, 0, 240, 81]), [254, 0, 0]);
        assert!(raw("16UC1", 4, &[0; 8]).unwrap_err().contains("16UC1"));
    }

    #[test]
    fn a_png_file_is_read() {
        let mut file = Vec::new();
        let mut encoder = png::Encoder::new(&mut file, 2, 1);
        encoder.set_color(png::ColorType::Rgba);
        encoder.write_header().unwrap().write_image_data(&[1, 2, 3, 255, 4, 5, 6, 255]).unwrap();
        assert_eq!(EncodedImage::Compressed(file).decode().unwrap().at([0.8, 0.5]), [4, 5, 6]);
    }

    proptest::proptest! {
        #[test]
        fn no_bytes_cause_a_panic(data: Vec<u8>, step: usize, kind in 0..3_usize) {
            let _ = raw(["rgb8", "bayer_rggb8", "yuyv"][kind], step, &data);
            let start: &[u8] = [&b"\xff\xd8"[..], b"\x89PNG\r\n\x1a\n", b""][kind];
            proptest::prop_assert!(EncodedImage::Compressed([start, &data].concat()).decode().is_err());
        }
    }
}
