// The types that the page's modules share. They are here so that the files which are served stay short.

/** What `condition && value` may give in place of the value. */
type Nothing = false | 0 | "" | null | undefined;

type Child = Node | string | Nothing;
/** A string is the class. */
type Attributes = string | false | Record<string, string | number | Nothing>;
type Fact = [name: string, ...value: Child[]] | Nothing;
type Column<Row> = [title: string, style: string, cell: (row: Row) => Child];

type Look = Radar["state"] | "old" | "ailing";

/** Sweep 0 stands for the volume's first lowest sweep. */
interface Frame {
  volume: Volume;
  sweep: number;
}

interface PictureAnswer {
  tag?: string;
  image?: HTMLImageElement;
  time?: string | null;
  later?: number[];
  status?: number;
  reason?: string;
}

/** The elements of index.html of which the page needs more than any element has. */
interface Controls {
  filter: HTMLInputElement;
  "loop-link": HTMLAnchorElement;
  "loop-position": HTMLInputElement;
  "radar-view": HTMLDialogElement;
  spotlight: HTMLAnchorElement;
}
type ElementWithId<Id> = Id extends keyof Controls ? Controls[Id] : HTMLElement;
