#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

#include <troth/troth.hpp>

using namespace troth;

namespace store {

std::string scope_of(const Manager& manager) {
  if (!manager.in_scope()) return "no scope";
  const Scope& scope = manager.current();
  return scope.name() + (scope.is_read_only() ? " read-only" : "") + (scope.is_new() ? "" : " joined");
}

class Base {
 public:
  explicit Base(Manager& owner) : manager(owner) {}
  virtual ~Base() = default;
  virtual std::string count() { return scope_of(manager); }
  virtual std::string list() { return scope_of(manager); }

  Manager& manager;
  static inline const Declared<Base> declared{
      every_method({.name = "base class"}), method<&Base::count>({.name = "base method", .read_only = true})};
};

class Plain : public Base {
  using Base::Base;
};

class Orders : public Base {
 public:
  Orders(Manager& owner, Transactional transactional)
      : Base(owner), transactional_(std::move(transactional)) {}
  std::string find(int /*id*/) { return scope_of(manager); }
  std::string find(const std::unique_ptr<int>& /*id*/) { return scope_of(manager); }
  std::string place(std::unique_ptr<int> /*order*/) { return scope_of(manager) + ", " + audit(); }

 private:
  std::string audit() {
    return transactional_.within(*this, [&] { return scope_of(manager); });
  }

  Transactional transactional_;
  static inline const Declared<Orders> declared{
      every_method({.name = "class"}),
      method<static_cast<std::string (Orders::*)(int)>(&Orders::find)>({.read_only = true}),
      method<&Orders::audit>({.propagation = Propagation::requires_new}),
  };
};

template <class Amount>
struct Ledger {
  std::string post(const std::function<void(int)>& /*done*/) const {
    return [&] { return [&] { return transactional.within(*this, [&] { return scope_of(manager); }); }(); }();
  }
  std::string sum() {
    return [&](auto /*zero*/) {
      return transactional.within(*this, [&] { return scope_of(manager); });
    }(Amount{});
  }

  Manager& manager;
  Transactional transactional{manager};
  static inline const Declared<Ledger> declared{method<&Ledger::post>({.name = "post"}),
                                                method<&Ledger::sum>({.name = "sum"})};
};
template struct Ledger<long>;

struct Careless {
  void pay() {}
  static inline const Declared<Careless> declared{method<&Careless::pay>({.timeout = -1s})};
};

}  // namespace store

namespace {

template <class Service>
struct StoreProxy : Proxy<Service> {
  using Proxy<Service>::Proxy;
  TROTH_FORWARD(count)
  TROTH_FORWARD(list)
  TROTH_FORWARD(find)
  TROTH_FORWARD(place)
};

struct Managers {
  test::TemporaryFolder folder;
  Manager main{{.name = "main"}, rocksdb_journal(folder / "main")};
  Manager reports{{.name = "reports"}, rocksdb_journal(folder / "reports")};
};

}  // namespace

TEST_CASE_METHOD(Managers, "precedence is method, class, base's method, base, and the winner applies whole",
                 "[declarative]") {
  const Transactional transactional{main};
  store::Orders orders{main, transactional};
  const StoreProxy<store::Orders> proxy{transactional, orders};
  CHECK(proxy.find(1) == "store::Orders::find read-only");
  CHECK(proxy.find(std::make_unique<int>()) == "store::Orders::find read-only");
  CHECK(proxy.count() == "class");

  store::Plain plain{main};
  const StoreProxy<store::Base> through_base{transactional, plain};
  CHECK(through_base.count() == "base method read-only");
  CHECK(through_base.list() == "base class");
}

TEST_CASE_METHOD(Managers, "a private method that its own object calls gets its options", "[declarative]") {
  const Transactional transactional{main};
  store::Orders orders{main, transactional};
  CHECK(StoreProxy<store::Orders>{transactional, orders}.place(std::make_unique<int>()) ==
        "class, store::Orders::audit");
}

TEST_CASE_METHOD(Managers, "among patterns an exact name wins, then the longest, then the first",
                 "[declarative]") {
  test::write_file(folder / "troth.toml", R"(
    [transactions."*"]
    name = "any"
    batch = true
    [transactions."Orders::find*"]
    name = "first"
    timeout = "${TROTH_TEST_UNSET:5s}"
    no_rollback_for = ["Declined"]
    [transactions."Orders::*_all"]
    name = "second"
    [transactions."Orders::find_by_*"]
    name = "longest"
    propagation = "REQUIRES_NEW"
    [transactions."find_by_id"]
    name = "exact"
  )");
  const auto patterns = load_patterns(folder / "troth.toml");
  const auto options_of = [&](const char* name) {
    return patterns->find({&typeid(store::Orders), name}).value().options;
  };
  CHECK(options_of("place").name == "any");
  CHECK(options_of("place").batch);
  CHECK_FALSE(options_of("find_all").batch);
  CHECK(options_of("find_all").name == "first");
  CHECK(options_of("find_all").timeout == 5s);
  CHECK(options_of("find_all").rules.at(0).type_name == "Declined");
  CHECK(options_of("find_by_day").propagation == Propagation::requires_new);
  CHECK(!options_of("find_by_day").timeout);
  CHECK(options_of("find_by_id").name == "exact");
  CHECK(patterns->find({nullptr, "BackOrders::find"})->options.name == "any");
}

TEST_CASE_METHOD(Managers, "sources compose, a qualifier picks the manager, and a method is resolved once",
                 "[declarative]") {
  struct Counting : AttributeSource {
    mutable int asked = 0;
    std::optional<Attribute> find(const Method&) const override { return ++asked, std::nullopt; }
  };
  const auto counting = std::make_shared<Counting>();
  const auto patterns = std::make_shared<NamePatterns>();
  patterns->add("report*", {{.read_only = true}, "reports"});
  const Transactional transactional{
      {&main, &reports},
      std::make_shared<CompositeSource>(std::vector<std::shared_ptr<const AttributeSource>>{
          counting, patterns, std::make_shared<MatchAlways>()})};
  const auto where = [&] { return store::scope_of(main) + ", " + store::scope_of(reports); };
  for (int i = 0; i < 3; ++i) {
    CHECK(transactional.wrap("report_sales", where)() == "no scope, report_sales read-only");
    CHECK(transactional.wrap("pay", where)() == "pay, no scope");
  }
  CHECK(counting->asked == 2);
  CHECK(Transactional{main}.wrap("undeclared", where)() == "no scope, no scope");
}

TEST_CASE_METHOD(Managers, "a retry gets the same arguments again", "[declarative]") {
  Strings seen;
  const auto flaky = Transactional{main}.wrap({{.retry = {.attempts = 2}}}, [&](std::string text) {
    seen.push_back(std::move(text));
    if (seen.size() == 1) throw Deadlock{"", "", {.retryable = true}};
  });
  flaky(std::string(100, 'x'));
  CHECK(seen == Strings(2, std::string(100, 'x')));
}

TEST_CASE_METHOD(Managers, "bad declarations are refused by name before any call", "[declarative]") {
  store::Careless careless;
  CHECK_THAT(message_of<ConfigError>([&] { const Proxy proxy(Transactional{main}, careless); }),
             Contains("store::Careless::pay"));
  const auto patterns = std::make_shared<NamePatterns>();
  patterns->add("pay", {{}, "ledgr"});
  CHECK_THAT(message_of<ConfigError>([&] { const Transactional unused(main, patterns); }),
             Contains("unknown manager \"ledgr\""));
  test::write_file(folder / "troth.toml", "[transactions.pay]\npropagation = 'never'\ntimeout = '1s'\n");
  CHECK_THAT(message_of<ConfigError>([&] { (void)load_patterns(folder / "troth.toml"); }),
             Contains(":1:") && Contains("\"pay\""));
}

// Without it, the compiler does not say where a lambda is written.
#ifdef __cpp_lib_source_location
TEST_CASE_METHOD(Managers, "`within` in a lambda takes the options of the method around that", "[scopes]") {
  store::Ledger<long> ledger{main};
  CHECK(ledger.post(nullptr) == "post");
  CHECK(ledger.sum() == "sum");
}
#endif
