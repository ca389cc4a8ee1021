package control

import (
	"encoding/json"
	"errors"
	"io"
)

const maxQuery = 64 << 10

type reply[T any] struct {
	outcome
	Result T `json:"result"`
}

// AnswerQuery registers f as the handler of a [Query]. It must be called before [Task].
func AnswerQuery[Q, T any](s *Server, question string, f func(Q) (T, error)) {
	s.questions[question] = func(conn io.ReadWriter) error {
		var (
			query  Q
			answer reply[T]
		)
		err := json.NewDecoder(io.LimitReader(conn, maxQuery)).Decode(&query)
		if err == nil {
			answer.Result, err = f(query)
		}
		if err != nil {
			answer.Error = err.Error()
		}
		return json.NewEncoder(conn).Encode(answer)
	}
}

// Query returns the answer to a question that has an argument.
func Query[T, Q any](stateDir, question string, query Q) (result T, err error) {
	argument, err := json.Marshal(query)
	if err != nil {
		return result, err
	}
	answer, err := Request[reply[T]](stateDir, question+"\n"+string(argument))
	if err == nil && answer.Error != "" {
		err = errors.New(answer.Error)
	}
	return answer.Result, err
}
