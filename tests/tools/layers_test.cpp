#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

namespace {

/// What the check says of a tree in which each first file includes the second.
test::Finished check_layers(const std::vector<std::pair<test::fs::path, std::string>>& includes) {
  const test::TemporaryFolder tree;
  for (const auto& [file, header] : includes) {
    test::fs::create_directories(tree / file.parent_path());
    test::write_file(tree / file, "#include \"" + header + "\"\n");
  }
  return test::run({test::source("tools/scripts/check-layers"), tree.path()});
}

}  // namespace

TEST_CASE("the check of layers lets a folder include from itself and from below", "[layers]") {
  CHECK(check_layers({{"coordinator/a.cpp", "coordinator/commit/b.hpp"},
                      {"coordinator/commit/b.hpp", "base/tasks/c.hpp"},
                      {"base/tasks/c.hpp", "base/tasks/d.hpp"}})
            .status == 0);
}

TEST_CASE("the check of layers refuses an include from above", "[layers]") {
  CHECK(check_layers({{"base/tasks/a.cpp", "coordinator/commit/b.hpp"}}).status == 1);
  CHECK(check_layers({{"coordinator/recovery/a.cpp", "coordinator/scopes/b.hpp"}}).status == 1);
  CHECK(check_layers({{"coordinator/control/a.cpp", "coordinator/runtime.hpp"}}).status == 1);
}

TEST_CASE("the check of layers names the folders of any cycle", "[layers]") {
  const test::Finished ring = check_layers({{"resources/x/a.hpp", "resources/y/deep/b.hpp"},
                                            {"resources/y/c.hpp", "resources/z/d.hpp"},
                                            {"resources/z/d.hpp", "resources/x/a.hpp"}});
  CHECK(ring.status == 1);
  CHECK_THAT(ring.err, Contains("resources/x") && Contains("resources/y") && Contains("resources/z"));
  CHECK(check_layers({{"new/a.hpp", "new/inner/b.hpp"}, {"new/inner/b.hpp", "new/c.hpp"}}).status == 1);
}
