-- Tables, strings and closures, most of which die young.
local function tree(depth)
  return depth == 0 and {} or { tree(depth - 1), tree(depth - 1) }
end

local function count(node)
  return 1 + (node[1] and count(node[1]) + count(node[2]) or 0)
end

local kept, total = tree(16), 0
for round = 1, 200 do
  local words, lengths = {}, {}
  for i = 1, 2000 do
    local word = ("w"):rep(i % 50) .. i * round
    words[i], lengths[word] = word, function() return #word end
  end
  total = total + count(tree(11)) + #table.concat(words, " "):upper() + lengths[words[round]]()
end
print(total + count(kept))
