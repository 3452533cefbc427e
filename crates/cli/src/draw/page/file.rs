//! What every page shares: its file, its style, its data, and the scripts that write figures and show resident memory.

use crate::failure::Failure;
use serde_json::{Value, json};
use snugalloc::Resident;
use std::fs;
use std::io::Write;
use std::path::Path;

pub fn expect_destination(input: &Path, page: &Path) -> Result<(), Failure> {
    match (fs::canonicalize(input), fs::canonicalize(page)) {
        _ if page == Path::new("-") => Err(Failure::of("snug", "--html needs the name of a file")),
        (Ok(input), Ok(output)) if input == output => {
            Err(Failure::of(page.display(), "the page would replace the input"))
        }
        _ => Ok(()),
    }
}

/// As `resident.js` takes them.
pub fn parts_of(resident: Option<Resident>) -> Value {
    let parts = resident.iter().flat_map(|resident| Resident::LEGEND.into_iter().zip(resident.parts()));
    parts.map(|((name, meaning), bytes)| json!([name, meaning, bytes])).collect()
}

/// The `scripts` find the data in the element `data`.
pub fn save(path: &Path, html: &str, data: &Value, scripts: &[&str]) -> Result<(), Failure> {
    // Without this character, no text can end the element that holds it.
    let data = data.to_string().replace('<', "\\u003c");
    let front = [
        include_str!("head.html"),
        html,
        "<script id=\"data\" type=\"application/json\">",
        &data,
        "</script>\n<script>\n",
        include_str!("text.js"),
        include_str!("resident.js"),
    ];
    let parts = [&front, scripts, &["</script>\n</html>\n"]].concat();
    let saved = snugalloc::inspect::replace_file(path, &mut |file| {
        parts.iter().try_for_each(|part| file.write_all(part.as_bytes()))
    });
    saved.map_err(|error| Failure::of(path.display(), format_args!("cannot write the page: {error}")))
}
