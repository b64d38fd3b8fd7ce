// A transfer that is safe to repeat, and so has an answer to InDoubt. Usage: in_doubt CONFIG REQUEST_ID
// The config has the PostgreSQL resources "a" and "b". Each has accounts (id, balance), with the row 1, and
// "a" has requests (id text PRIMARY KEY, tries int, transaction text).

#include <troth/postgres.hpp>
#include <troth/troth.hpp>

#include <iostream>

using namespace std::chrono_literals;

int main(int argc, char** argv) try {
  if (argc != 3) throw std::invalid_argument{"usage: in_doubt CONFIG REQUEST_ID"};
  troth::Manager manager = troth::open(argv[1]);
  auto& a = manager.get<troth::Postgres>("a");
  auto& b = manager.get<troth::Postgres>("b");

  // [once]
  const auto transfer_once = [&](const std::string& request_id, long amount) {
    manager.run({.timeout = 30s}, [&](troth::Scope& tx) {
      const pqxx::result request = tx.on(a).exec(
          "INSERT INTO requests (id, tries, transaction) VALUES ($1, 1, $2) "
          "ON CONFLICT (id) DO UPDATE SET tries = requests.tries + 1 RETURNING tries",
          request_id, tx.id());
      if (request[0][0].as<int>() > 1) return;  // An earlier attempt has committed.
      tx.on(a).exec("UPDATE accounts SET balance = balance - $1 WHERE id = 1", amount);
      tx.on(b).exec("UPDATE accounts SET balance = balance + $1 WHERE id = 1", amount);
    });
  };
  // [end]

  // [answer]
  const auto answer = [&](const std::string& request_id, long amount) {
    for (int attempt = 0; attempt < 2; ++attempt) {
      try {
        transfer_once(request_id, amount);
        return "done";
      } catch (const pqxx::check_violation&) {
        return "refused";  // It got past the INSERT, so no earlier attempt has committed.
      } catch (const troth::InDoubt& doubt) {
        std::cerr << "in doubt: " << doubt.transaction() << '\n';
      } catch (const std::exception&) {
        break;  // This request may itself be a repeat of one that has committed.
      }
    }
    return "not known yet: send the same request again";
  };
  // [end]

  std::cout << answer(argv[2], 10) << '\n';
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
