#include "tests/support/catch.hpp"
#include "tests/support/world.hpp"

#include <troth/testing.hpp>

#include <map>

using namespace troth;

namespace {

enum class Flaw { none, forgets_on_restart, applies_twice };

struct Disk {
  std::mutex mutex;
  std::map<std::string, Keys> prepared;
  std::map<std::string, Keys> finished;
  Keys committed;
};

class Flawed final : public Resource {
  struct Writes final : Branch {
    using Branch::Branch;
    Task<std::string> prepare() override {
      static_cast<Flawed&>(resource()).disk_.prepared[to_string(context().xid)] = keys;
      co_return "";
    }
    Task<> rollback() override { co_return; }
    Keys keys;
  };

 public:
  struct Session {
    void write(int key) const {
      enlistment.call<Writes>([&](Writes& branch) { branch.keys.push_back(key); });
    }
    Enlistment enlistment;
  };

  Flawed(ResourceContext context, Disk& disk, Flaw flaw)
      : Resource(std::move(context)), disk_(disk), flaw_(flaw) {
    if (flaw == Flaw::forgets_on_restart) disk.prepared.clear();
  }
  std::unique_ptr<Branch> begin(BranchContext context) override {
    return std::make_unique<Writes>(*this, std::move(context));
  }
  Task<Scan> scan(const ScanRequest& /*request*/) override {
    Scan scan;
    for (const auto& entry : disk_.prepared) scan.prepared.push_back({entry.first});
    co_return scan;
  }
  Task<Ending> commit(const Xid& xid) override {
    const std::lock_guard lock{disk_.mutex};
    auto branch = disk_.prepared.extract(to_string(xid));
    if (!branch && flaw_ == Flaw::applies_twice) branch = disk_.finished.extract(to_string(xid));
    if (!branch) co_return Ending::unknown;
    disk_.committed.insert(disk_.committed.end(), branch.mapped().begin(), branch.mapped().end());
    disk_.finished.insert(std::move(branch));
    co_return Ending::committed;
  }
  Task<Ending> rollback(const Xid& xid) override {
    co_return disk_.prepared.erase(to_string(xid)) > 0 ? Ending::rolled_back : Ending::unknown;
  }

 private:
  Disk& disk_;
  Flaw flaw_;
};

Strings breaches_of(Flaw flaw) {
  Disk disk;
  return testing::check_resource({
      .add = [&](Manager& kit, const std::string& name) { kit.add<Flawed>(name, disk, flaw); },
      .write = [](Manager& kit, const std::string& name,
                  int key) { kit.current().on(kit.get<Flawed>(name)).write(key); },
      .read = [&](Manager&, const std::string&) { return disk.committed; },
  });
}

}  // namespace

TEST_CASE("the kit fails an adapter that forgets prepared work, and one that applies a commit twice",
          "[kit]") {
  CHECK(breaches_of(Flaw::none).empty());
  CHECK(breaches_of(Flaw::forgets_on_restart) ==
        Strings{"recovery after a restart: scan no longer lists what was prepared"});
  CHECK(breaches_of(Flaw::applies_twice).at(0) == "a repeated commit: the work is not there exactly once");
}

TEST_CASE_METHOD(test::World, "the PostgreSQL adapter keeps the resource contract", "[kit]") {
  const Strings breaches = testing::check_resource({
      .add = [&](Manager& kit, const std::string& name) { kit.add<Postgres>(name, url_a); },
      .write = [](Manager& kit, const std::string& name,
                  int key) { insert(kit.current(), kit.get<Postgres>(name), key); },
      .read = [&](Manager&, const std::string&) { return db_a.keys(); },
  });
  CAPTURE(breaches);
  CHECK(breaches.empty());
}

TEST_CASE("the queue keeps the resource contract", "[kit]") {
  const test::TemporaryFolder folder;
  Keys received;
  const auto receive = [&](Manager& kit, const std::string& name) {
    kit.run([&](Scope& tx) {
      while (const auto message = tx.on(kit.get<Queue>(name)).receive("keys"))
        received.push_back(std::stoi(message->body));
    });
    return received;
  };
  const Strings breaches = testing::check_resource({
      .add = [&](Manager& kit, const std::string& name) { kit.add<Queue>(name, folder / "queue"); },
      .write = [](Manager& kit, const std::string& name,
                  int key) { kit.current().on(kit.get<Queue>(name)).send("keys", std::to_string(key)); },
      .read = receive,
  });
  CAPTURE(breaches);
  CHECK(breaches.empty());
}
