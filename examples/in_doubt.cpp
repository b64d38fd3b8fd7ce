// A transfer that is safe to repeat, and so has an answer to InDoubt. Usage: in_doubt CONFIG REQUEST_ID
// The config has the PostgreSQL resources "a" and "b". Each has accounts (id, balance), with the row 1, and
// "a" has requests (id text PRIMARY KEY, transaction text, answer text), and "b" has credits (transaction
// text).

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
    return manager.run({.timeout = 30s}, [&](troth::Scope& tx) {
      const pqxx::result earlier = tx.on(a).exec(
          "INSERT INTO requests (id, transaction) VALUES ($1, $2) "
          "ON CONFLICT (id) DO UPDATE SET id = requests.id RETURNING answer",
          request_id, tx.id());
      if (!earlier[0][0].is_null()) return earlier[0][0].as<std::string>();

      std::string answer = "done";
      try {
        manager.run({.propagation = troth::Propagation::nested}, [&](troth::Scope& work) {
          work.on(a).exec("UPDATE accounts SET balance = balance - $1 WHERE id = 1", amount);
          work.on(b).exec("UPDATE accounts SET balance = balance + $1 WHERE id = 1", amount);
          work.on(b).exec("INSERT INTO credits VALUES ($1)", work.id());
        });
      } catch (const pqxx::check_violation&) {
        answer = "refused";  // The transfer is undone, and the request's row stays.
      }
      tx.on(a).exec("UPDATE requests SET answer = $1 WHERE id = $2", answer, request_id);
      return answer;
    });
  };
  // [end]

  // [answer]
  const auto reply = [&](const std::string& request_id, long amount) -> std::string {
    for (int attempt = 0; attempt < 2; ++attempt) {
      try {
        return transfer_once(request_id, amount);
      } catch (const troth::InDoubt& doubt) {
        std::cerr << "in doubt: " << doubt.transaction() << '\n';
      } catch (const std::exception&) {
        break;  // This request may itself be a repeat of one that has committed.
      }
    }
    return "not known yet: send the same request again";
  };
  // [end]

  std::cout << reply(argv[2], 10) << '\n';
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
