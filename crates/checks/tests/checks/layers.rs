//! The source against the folders in `docs/architecture.md`: every one is there, imports point down the list, and no
//! files import each other in a circle.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// The crates that the tree shows, by the folder and the root of each.
const CRATES: [(&str, &str); 3] =
    [("src", "lib.rs"), ("crates/c/src", "lib.rs"), ("crates/cli/src", "main.rs")];

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap().into()
}

/// The paths in the tree, from the top down. A line is an indented name, and then its job.
fn listed() -> Vec<PathBuf> {
    let page = fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let (mut paths, mut folders) = (Vec::new(), vec![root()]);
    for line in page.split("```").nth(1).unwrap().lines().skip(1).filter(|line| !line.is_empty()) {
        folders.truncate(1 + (line.len() - line.trim_start().len()) / 2);
        folders.push(folders.last().unwrap().join(line.split_whitespace().next().unwrap()));
        paths.push(folders.last().unwrap().clone());
    }
    paths
}

fn is_for_tests(path: &Path) -> bool {
    path.strip_prefix(root()).unwrap().to_str().unwrap().contains("test")
}

fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|end| end == "rs") && !is_for_tests(path)).collect()
}

/// The lines of a file, but for comments and tests.
fn code(file: &Path) -> Vec<String> {
    let text = fs::read_to_string(file).unwrap();
    let lines = text.lines().take_while(|line| *line != "mod tests {");
    lines.map(|line| line.split("//").next().unwrap().to_owned()).collect()
}

/// Each path that `text`, such as `a::{b, c::D}`, starts with, and the text after them.
fn expand(text: &str) -> (Vec<Vec<&str>>, &str) {
    let (mut paths, text) = (Vec::new(), text.trim_start());
    if let Some(mut rest) = text.strip_prefix('{') {
        while !rest.trim_start().starts_with('}') {
            let (more, after) = expand(rest);
            paths.extend(more);
            rest = after[after.find([',', '}']).unwrap()..].trim_start_matches(',');
        }
        return (paths, &rest.trim_start()[1..]);
    }
    let (name, rest) = text.split_at(text.find(|it: char| !it.is_alphanumeric() && it != '_').unwrap());
    let (tails, rest) = rest.strip_prefix("::").map_or((vec![vec![]], rest), expand);
    (tails.into_iter().map(|tail| [vec![name], tail].concat()).collect(), rest)
}

fn file_of(module: &Path) -> Option<PathBuf> {
    [module.with_extension("rs"), module.join("mod.rs")].into_iter().find(|file| file.is_file())
}

/// The files that `file` names things in. What a `mod.rs` only hands on does not count.
fn imports(file: &Path, folder: &Path, crate_root: &Path) -> Vec<PathBuf> {
    let is_folder = file.ends_with("mod.rs") || file == crate_root;
    let module = if is_folder { file.parent().unwrap().into() } else { file.with_extension("") };
    let (mut text, mut is_inner) = (String::new(), false);
    for line in code(file).into_iter().filter(|line| !(line.starts_with("pub") && line.contains(" use "))) {
        is_inner = line != "}" && (is_inner || (line.contains("mod ") && line.ends_with('{')));
        text += &if is_inner { line.replace("super::", "self::") } else { line };
        text.push('\n');
    }
    let starts =
        ["crate::", "super::"].into_iter().flat_map(|start| text.match_indices(start).map(|it| it.0));
    let starts = starts.chain(text.match_indices("use ").map(|it| it.0 + 4));
    let resolve = |path: Vec<&str>| {
        let mut found = module.clone();
        for name in path {
            found = match name {
                "crate" => folder.into(),
                "super" => found.parent().unwrap().into(),
                // Some file systems would take the type `Header` for `header.rs`.
                _ if name.contains(char::is_uppercase) => break,
                _ if file_of(&found.join(name)).is_some() => found.join(name),
                _ => break,
            };
        }
        if found == folder { crate_root.into() } else { file_of(&found).unwrap() }
    };
    let paths = starts.filter(|&at| !text[..at].ends_with("(in ")).flat_map(|at| expand(&text[at..]).0);
    paths.map(resolve).filter(|other| other != file && !is_for_tests(other)).collect()
}

/// What is left of `graph` once all files have gone that import none of the others, or that none of them imports.
fn in_circles(mut graph: BTreeMap<PathBuf, Vec<PathBuf>>) -> impl Iterator<Item = PathBuf> {
    loop {
        let before = graph.clone();
        graph.retain(|file, imported| {
            imported.iter().any(|other| before.contains_key(other))
                && before.values().any(|it| it.contains(file))
        });
        if graph.len() == before.len() {
            return graph.into_keys();
        }
    }
}

#[test]
fn imports_point_down_the_tree() {
    let (listed, mut faults, mut count) = (listed(), Vec::new(), 0);
    faults.extend(listed.iter().filter(|path| !path.exists()).map(|path| format!("{path:?} does not exist")));
    let place = |file: &Path| listed.iter().position(|folder| Some(&**folder) == file.parent());
    let is_around = |one: &Path, other: &Path| other.starts_with(one.parent().unwrap());
    let mut graph = BTreeMap::new();
    for (folder, crate_root) in
        CRATES.map(|(folder, file)| (root().join(folder), root().join(folder).join(file)))
    {
        for file in sources(&folder) {
            if place(&file).is_none() {
                faults.push(format!("the folder of {file:?} is not listed"));
            }
            let imported = imports(&file, &folder, &crate_root);
            for other in imported.iter().filter(|other| !is_around(other, &file)) {
                if place(other) < place(&file) {
                    faults.push(format!("{file:?} imports {other:?}, which is above it"));
                }
            }
            count += imported.len();
            graph.insert(file, imported);
        }
    }
    faults.extend(in_circles(graph).map(|file| format!("{file:?} is in a circle of imports")));
    faults.dedup();
    assert!(faults.is_empty() && count > 500, "of {count} imports:\n{}", faults.join("\n"));
}

#[test]
fn only_the_hooks_ask_whether_the_build_is_hardened() {
    let may_ask =
        |file: &Path| ["hardened.rs", "config.rs", "misuse.rs"].iter().any(|name| file.ends_with(name));
    let asks = |file: &Path| {
        code(file).iter().any(|line| line.contains("HARDENED") || line.contains("\"hardened\""))
    };
    let (hooks, others): (Vec<_>, Vec<_>) =
        sources(&root().join("src")).into_iter().filter(|file| asks(file)).partition(|file| may_ask(file));
    assert!(others.is_empty() && !hooks.is_empty(), "{others:?}");
}

/// The suite `counts` sees only the atomics of `support::sync`.
#[test]
fn no_atomic_of_the_hosted_allocator_goes_uncounted() {
    let is_counted = |file: &Path| {
        !code(file).iter().any(|line| line.contains("core::sync::atomic") && line.contains("Atomic"))
    };
    let (counted, others): (Vec<_>, Vec<_>) =
        sources(&root().join("src/hosted")).into_iter().partition(|file| is_counted(file));
    assert!(others.is_empty() && counted.len() > 50, "{others:?}");
}
