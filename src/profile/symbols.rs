//! The linker's symbols at some addresses. They take one pass over a file's tables, and no memory beyond the answer.

use super::files::Image;
use core::cmp::Reverse;
use object::{Object, ObjectSymbol, SymbolKind};
use std::vec;
use std::vec::Vec;

/// The function that has each of the `addresses`, which are in order and as the `images` of one object have them.
pub(super) fn functions_at<'file>(images: &'file [Image], addresses: &[u64]) -> Vec<Option<&'file [u8]>> {
    let mut found: Vec<Option<(u64, &[u8])>> = vec![None; addresses.len()];
    for file in images.iter().filter_map(Image::parsed) {
        let symbols = file.symbols().chain(file.dynamic_symbols());
        for symbol in symbols.filter(|symbol| symbol.kind() == SymbolKind::Text && symbol.is_definition()) {
            let (start, first) =
                (symbol.address(), addresses.partition_point(|&address| address < symbol.address()));
            let inside = addresses[first..].iter().take_while(|&&address| address - start < symbol.size());
            for (best, _) in found[first..].iter_mut().zip(inside) {
                // Of functions within each other the inner one counts, and of aliases the plainest.
                let rank = |(start, name): (u64, &[u8])| (start, Reverse(name.len()));
                let this = symbol.name_bytes().ok().filter(|name| !name.is_empty()).map(|name| (start, name));
                if this.map(rank) > best.map(rank) {
                    *best = this;
                }
            }
        }
    }
    found.into_iter().map(|best| best.map(|(_, name)| name)).collect()
}
