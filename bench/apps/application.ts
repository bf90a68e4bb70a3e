import { join } from 'node:path'
import type { Server } from '../../test/harness/server.js'

/** Sends one request to the next process in turn, as a balancer would. Rejects unless the status is 2xx. */
// biome-ignore lint/suspicious/noExplicitAny: parsed JSON
export type Send = (method: string, path: string, body?: unknown, headers?: Record<string, string>) => Promise<any>

export interface Note {
  id: string | number
  body: string
}

/** What a logged-in visitor can do. Answers hold no id or time that would differ between two runs. */
export interface Visit {
  profile(): Promise<unknown>
  listArticles(page: number): Promise<unknown>
  readArticle(slug: string): Promise<unknown>
  /** The visitor's own notes, in the order of their bodies. */
  listNotes(): Promise<Note[]>
  addNote(body: string): Promise<unknown>
  editNote(id: Note['id'], body: string): Promise<unknown>
}

/** The same small site on each application: articles that everyone reads, and notes that each visitor writes. */
export interface Application {
  /** The share of reads that should run on the replica. */
  goal: number | null
  /** Matches a statement that names one of the application's tables. */
  tables: RegExp
  /** Runs once, before any process starts. `folder` is the processes' working directory. */
  prepare?(primary: Server, folder: string): Promise<void> | void
  command(databaseUrl: string, port: number): { args: string[]; env?: Record<string, string> }
  /** Adds the articles and the users. */
  seed(send: Send, users: string[]): Promise<void>
  logIn(send: Send, user: string): Promise<Visit>
}

export const PASSWORD = 'a password 1!'
export const PAGE_SIZE = 10

export const ARTICLES = Array.from({ length: 50 }, (_, index) => {
  const number = String(index).padStart(2, '0')
  return { slug: `article-${number}`, title: `Article ${number}`, body: `Paragraph ${number}. `.repeat(40) }
})

export const installed = (path: string) => join(import.meta.dirname, 'node_modules', path)
