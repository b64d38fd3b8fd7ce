#include "tests/support/catch.hpp"
#include "tests/support/rabbitmq.hpp"
#include "tests/support/world.hpp"

#include <random>

using test::Process;
using test::program;

TEST_CASE_METHOD(test::World, "checkout is killed 30 times, and each order has one payment and one shipment",
                 "[checkout]") {
  test::RabbitMqServer broker{{"--queue", "orders"}};
  const auto config_for = [&](const std::string& role, const std::string& url, const std::string& more) {
    test::write_file(folder / (role + ".toml"), "name = '" + role + "'\n[journal]\npath = '" + role +
                                                    "'\n[resources.db]\ntype = 'postgres'\nurl = '" + url +
                                                    "'\n" + more);
    return (folder / (role + ".toml")).string();
  };
  const std::string shop =
      config_for("orders", url_a,
                 "[resources.broker]\ntype = 'outbox'\nresource = 'db'\nurl = '" + broker.url() + "'\n");
  const Strings shipping{program("checkout"), "shipping", config_for("shipping", url_a, ""), broker.url()};

  std::optional<Process> payments;
  std::string port = "0";
  const auto start_payments = [&] {
    // Another process may hold the port for a moment.
    REQUIRE(eventually([&] {
      if (!payments || !payments->is_running())
        payments.emplace(Strings{program("checkout"), "payments", config_for("payments", url_b, ""), port});
      return !test::lines_after("listening ", payments->out()).empty();
    }));
    port = test::lines_after("listening ", payments->out()).at(0);
  };
  start_payments();

  std::mt19937 random{20260102};
  Strings placed;
  Strings declined;
  int left_unfinished = 0;
  for (int round = 0; round < 30; ++round) {
    CAPTURE(round);
    Process orders{{program("checkout"), "orders", shop, port, "1000000"}};
    const auto await_orders = [&](std::size_t more) {
      const std::size_t wanted = test::lines_after("placed ", orders.out()).size() + more;
      REQUIRE(eventually([&] { return test::lines_after("placed ", orders.out()).size() >= wanted; }));
    };
    await_orders(std::uniform_int_distribution<std::size_t>{1, 20}(random));
    if (round % 6 == 2) {
      payments->kill();
      if (round % 12 == 2) orders.kill();
      start_payments();
    }
    if (round % 10 == 5) {
      broker.tell("crash");
      await_orders(5);
    }
    REQUIRE(orders.kill() == 137);
    if (round % 10 == 7) broker.tell("start");
    for (const std::string& id : test::lines_after("placed ", orders.out())) placed.push_back(id);
    for (const std::string& id : test::lines_after("declined ", orders.out())) declined.push_back(id);
    left_unfinished += test::run({program("troth"), "status", "--config", shop}).status == 1 ? 1 : 0;
  }
  const test::Finished last = test::run({program("checkout"), "orders", shop, port, "0"});
  INFO(last.err);
  REQUIRE(last.status == 0);
  REQUIRE(test::run(shipping).status == 0);

  const Strings orders = db_a.sql("SELECT id FROM orders ORDER BY 1");
  CHECK((db_b.sql("SELECT order_id FROM payments WHERE state = 'charged' ORDER BY 1") == orders));
  CHECK(db_b.sql.count("payments WHERE state = 'reserved' OR charges <> (state = 'charged')::int") == 0);
  CHECK((db_a.sql("SELECT order_id FROM shipments ORDER BY 1") == orders));
  const auto is_an_order = [&](const std::string& id) { return std::ranges::binary_search(orders, id); };
  CHECK(std::ranges::all_of(placed, is_an_order));
  CHECK(std::ranges::none_of(declined, is_an_order));
  CHECK(!declined.empty());
  CHECK(left_unfinished > 0);
  CHECK(prepared() + static_cast<std::size_t>(db_a.sql.count("troth_outbox")) == 0);
  CHECK(test::run({program("troth"), "status", "--config", shop}).status == 0);
}
