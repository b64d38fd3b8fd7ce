#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

namespace {

/// The lines between "// [name]" and "// [end]" without their indent, or else the whole file.
std::string snippet(const std::string& file, const std::string& name) {
  std::string text = test::read_file(test::source(file));
  if (name.empty()) return text;
  const std::size_t mark = text.find("// [" + name + "]\n");
  REQUIRE(mark != std::string::npos);
  const std::size_t indent = mark - text.rfind('\n', mark) - 1;
  const std::size_t start = text.find('\n', mark) + 1;
  std::string lines;
  for (const std::string& line :
       test::lines_after("", text.substr(start, text.find("// [end]", start) - start))) {
    lines += line.substr(std::min(indent, line.size())) + '\n';
  }
  return lines;
}

}  // namespace

TEST_CASE("each C++ snippet in the docs is part of an example that runs", "[docs]") {
  std::vector<test::fs::path> pages{test::source("README.md")};
  for (const auto& page : test::fs::directory_iterator{test::source("docs")}) pages.push_back(page);
  const std::string fence = " -->\n```cpp\n";
  for (const test::fs::path& page : pages) {
    const std::string text = test::read_file(page);
    for (std::size_t at = text.find("```cpp\n"); at != std::string::npos;
         at = text.find("```cpp\n", at + 1)) {
      const std::size_t comment = text.rfind("<!-- ", at) + 5;
      const std::string origin = text.substr(comment, text.find(fence, comment) - comment) + ": ";
      const std::size_t colon = origin.find(": ");
      const std::string name = origin.substr(colon + 2, origin.find(": ", colon + 2) - colon - 2);
      const std::size_t start = text.find('\n', at) + 1;
      CAPTURE(page, origin);
      CHECK(text.substr(start, text.find("```", start) - start) == snippet(origin.substr(0, colon), name));
    }
  }
}
